"""What incidents need of a ranking, in a form that can be stored and taken in again."""

from collections.abc import Mapping
from typing import Any, Self

import msgspec

from dropvote.completeness import reporting_hosts, tracing_fails
from dropvote.faults import Alarm, Fault, Recovery, Subject
from dropvote.incidents.causes import alarm_of, opens_an_incident
from dropvote.incidents.places import devices_of, members_of, with_ports
from dropvote.incidents.reading import Json, faults_in, recoveries_in, suspected_in
from dropvote.incidents.shapes import fault_from_json
from dropvote.topology import Topology


class Epoch(msgspec.Struct, frozen=True):
    start: int
    end: float
    hosts: int
    untraced: bool
    faults: list[Fault]  # those that can open an incident
    recoveries: list[Recovery] | None  # None from an analysis that sees no repairs
    addresses: dict[str, str] = {}  # one of each device in `faults` that the topology has
    new_names: dict[str, str | None] = {}  # of incidents' devices that the topology no longer has
    # An earlier release took this epoch in, and joined no incidents. Those it announced stay apart.
    keeps_apart: bool = False

    @classmethod
    def of(
        cls, ranking: Mapping[str, Any], topology: Topology | None, watched: Mapping[str, str]
    ) -> Self:
        """`watched` has an address of each device that has an incident, by the device's name."""
        found = [fault for fault in faults_in(ranking) if alarm_of(fault) is not Alarm.NONE]
        faults = list(filter(opens_an_incident, found))
        # What broke once more, or is still suspected, is not repaired.
        doubted = {part for fault in found + suspected_in(ranking) for part in members_of(fault)}
        recoveries = recoveries_in(ranking)
        return cls(
            ranking["epoch_start"],
            ranking["epoch_end"],
            reporting_hosts(ranking),
            tracing_fails(ranking),
            [with_ports(fault, lambda link: topology.ports(*link)) for fault in faults]
            if topology
            else faults,
            recoveries and [r for r in recoveries if doubted.isdisjoint(r.subject.parts)],
            _addresses(faults, topology) if topology else {},
            _new_names(watched, topology) if topology else {},
        )

    def recovery_by_member(self) -> dict[Subject, Recovery]:
        """Of parallel cables, the one that is not yet repaired speaks for their link."""
        return {
            part: msgspec.structs.replace(recovery, subject=part)
            for recovery in sorted(self.recoveries or (), key=lambda r: not r.repaired)
            for part in recovery.subject.parts
        }

    def to_json(self) -> Json:
        return dict(msgspec.to_builtins(self))

    @classmethod
    def from_json(cls, data: Json) -> Self:
        """Read what any release stored."""
        if "suspects" not in data:
            return msgspec.convert(data, cls)
        faults = list(map(fault_from_json, data["suspects"]))
        known = data["start"], data["end"], data["hosts"], data["untraced"]
        return cls(*known, faults, recoveries_in(data), keeps_apart=True)


def _addresses(faults: list[Fault], topology: Topology) -> dict[str, str]:
    """Give an address that each device alone has, or "" if it has none."""
    names = {name for f in faults for subject in f.subjects for name in devices_of(subject)}
    devices = (topology.devices[name] for name in sorted(names) if name in topology.devices)
    return {
        device.name: next((a for a in device.addresses if len(topology.owners.get(a, ())) == 1), "")
        for device in devices
    }


def _new_names(watched: Mapping[str, str], topology: Topology) -> dict[str, str | None]:
    """A device that has lost its name is the one that now has its address, or else it is gone."""
    return {
        name: next(iter(topology.owners.get(address, ())), None)
        for name, address in watched.items()
        if name not in topology.devices
    }

"""The faults and recoveries of a ranking, whichever release of the stream made it."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any, TypeVar

import msgspec

from dropvote.faults import Fault, Kind, Recovery, Subject
from dropvote.incidents.causes import BLACK_HOLE, CONGESTION, LOSS, cause_named, title_of, urgency
from dropvote.incidents.places import with_ports, with_subjects
from dropvote.topology.graph import Link, Ports

Json = dict[str, Any]
Record = TypeVar("Record")

# Programs were written when `kind` could only be one of these. They get no other unless they ask.
LISTED_KINDS = (Kind.LINK, Kind.SWITCH)
_ESTIMATES = ("drop_rate", "evidence", "segments", "peer_segments", "lost_per_second", "rtt")


def faults_in(ranking: Mapping[str, Any]) -> list[Fault]:
    """Give all that a ranking shows to be wrong, the worst first, congestion included."""
    if ranking.get("faults") is not None:
        ports = _ports_in(ranking)
        return [with_ports(fault, ports.__getitem__) for fault in _each(Fault, ranking["faults"])]
    switches = {entry["name"]: entry for entry in ranking.get("blamed_switches") or ()}
    found = [old_fault([Subject(Kind.SWITCH, name)], entry) for name, entry in switches.items()]
    found += _link_faults(ranking["blamed"])
    found.sort(key=lambda fault: (urgency(fault), -fault.flows, title_of(fault)))
    congested = _link_faults(ranking.get("congested") or ())
    return found + [msgspec.structs.replace(fault, cause=CONGESTION) for fault in congested]


def _ports_in(ranking: Mapping[str, Any]) -> dict[Link, Ports]:
    """Give the ports that `blamed` names, so that a sink needs no topology to know them."""
    ports: dict[Link, Ports] = defaultdict(lambda: (None, None))
    for entry in ranking.get("blamed") or ():
        near, far = entry.get("from_port"), entry.get("to_port")
        ports[entry["from"], entry["to"]] = near, far
        ports.setdefault((entry["to"], entry["from"]), (far, near))
    return ports


def blamed_in(ranking: Mapping[str, Any]) -> list[Fault]:
    """Give the faults that `blamed` and `blamed_switches` show."""
    faults = (fault for fault in faults_in(ranking) if cause_named(fault.cause).reason)
    return [fault for fault in faults if fault.subject.kind in LISTED_KINDS]


def suspected_in(ranking: Mapping[str, Any]) -> list[Fault]:
    """Give the faults whose evidence is too weak for an alert."""
    return list(_each(Fault, ranking.get("suspected") or ()))


def recoveries_in(ranking: Mapping[str, Any]) -> list[Recovery] | None:
    """Give None for a ranking by an analysis that cannot see repairs."""
    if ranking.get("recoveries") is not None:
        return list(_each(Recovery, ranking["recoveries"]))
    if ranking.get("recovering") is None:
        return None
    return list(map(old_recovery, ranking["recovering"]))


def _each(kind: type[Record], entries: Iterable[Any]) -> Iterator[Record]:
    """Pass over an entry that cannot be read, as with a kind of subject from a later release."""
    for entry in entries:
        with suppress(msgspec.ValidationError):
            yield msgspec.convert(entry, kind)


def _link_faults(entries: Iterable[Json]) -> Iterator[Fault]:
    """The old lists have an entry for each candidate. They share their flows, so one will do."""
    listed = {(entry["from"], entry["to"]): entry for entry in entries}
    groups: dict[frozenset[Link], Json] = {}
    for link, entry in listed.items():
        group = frozenset([link, *((c["from"], c["to"]) for c in entry.get("candidates") or ())])
        groups.setdefault(group, entry)
    for group, entry in groups.items():
        links = (old_link(listed[k]) if k in listed else Subject.link(*k) for k in sorted(group))
        yield old_fault(links, entry)


def old_link(link: Json) -> Subject:
    ports = link.get("from_port"), link.get("to_port")
    return Subject(Kind.LINK, None, link["from"], link["to"], False, *ports)


def old_fault(subjects: Iterable[Subject], entry: Json) -> Fault:
    """Make a fault from an entry of `blamed`, or from an incident that has no `cause`."""
    interval = tuple(entry.get("drop_rate_interval") or ())
    fault = Fault(
        BLACK_HOLE if entry.get("reason") == BLACK_HOLE else LOSS,
        Subject(Kind.FABRIC),
        int(entry.get("flows") or 0),
        why="",
        retransmissions=int(entry.get("retransmissions") or 0),
        drop_rate_interval=interval if len(interval) == 2 else None,
        epochs=int(entry.get("epochs") or 1),
        services={name: int(flows) for name, flows in (entry.get("services") or {}).items()},
        **{name: entry.get(name) for name in _ESTIMATES},  # type: ignore[arg-type]
    )
    return with_subjects(fault, subjects)


def old_recovery(entry: Json) -> Recovery:
    link = Subject.link(entry.get("from") or "", entry.get("to") or "")
    subject = Subject(Kind.SWITCH, entry["name"]) if entry.get("name") else link
    return Recovery(subject, entry["repaired"], int(entry["clean_segments"]))

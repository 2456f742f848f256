"""A topology while it is being gathered: cables first, roles and addresses as they turn up."""

from collections.abc import Callable, Mapping, Sequence
from itertools import product
from typing import NamedTuple

from dropvote import limits
from dropvote.topology.files import checked_name
from dropvote.topology.graph import Cable, Device, Topology
from dropvote.topology.importers.ports import port_key


class End(NamedTuple):
    device: str
    port: str | None = None


class DraftCable(NamedTuple):
    a: End
    b: End
    source: str  # the file that lists it


def cable_end(device: object, port: object = None) -> End:
    """Check the names at one end of a cable. Raises ValueError."""
    name = checked_name(device, "a device")
    return End(name, None if port in (None, "") else checked_name(port, f'a port of "{name}"'))


def check_cable_count(count: int) -> None:
    """Raises ValueError if joining groups would make too many cables."""
    if count > limits.MAX_CABLES:
        raise ValueError(f"this makes more cables than the limit of {limits.MAX_CABLES:,}")


class Draft:
    def __init__(self, note: Callable[[str], None]) -> None:
        self.note = note
        self.source = ""  # the file that is being read
        self.addresses: dict[str, dict[str, None]] = {}  # of every device, in the order met
        self.cables: list[DraftCable] = []
        self.sources: dict[str, set[str]] = {}  # the files that name each device
        self.declared: set[str] = set()  # devices that a file lists one by one
        self.chassis: dict[str, str] = {}  # LLDP's id
        self.roles: dict[str, str] = {}  # that a file or the user states
        self.hints: dict[str, str] = {}  # roles that a file only suggests
        self.routers: set[str] = set()  # devices that run a network operating system
        self.tiers: dict[str, int] = {}
        self.management: set[str] = set()  # devices that a file says are out of band
        self._port_addresses: dict[tuple[str, str | None], str] = {}

    def add_device(self, name: str) -> None:
        if name not in self.addresses:
            self.addresses[name], self.sources[name] = {}, set()
        self.sources[name].add(self.source)

    def add_cable(self, a: End, b: End) -> None:
        self.add_device(a.device)
        self.add_device(b.device)
        self.cables.append(DraftCable(a, b, self.source))

    def add_cables(self, near: Sequence[End], far: Sequence[End]) -> None:
        """Join each of some ends to each of others. Raises ValueError."""
        check_cable_count(len(self.cables) + len(near) * len(far))
        for a, b in product(near, far):
            self.add_cable(a, b)

    def add_address(self, end: End, address: str) -> None:
        self.addresses[end.device][address] = None
        if end.port:
            self._port_addresses.setdefault(_key(end), address)

    def add_topology(self, topology: Topology) -> None:
        self.declared.update(topology.devices)
        for device in topology.devices.values():
            self.add_device(device.name)
            self.roles[device.name] = device.role
            if device.tier:
                self.tiers[device.name] = device.tier
            for address in device.addresses:
                self.add_address(End(device.name), address)
        for cable in topology.cables:
            a, b = End(cable.a, cable.a_port), End(cable.b, cable.b_port)
            self.add_cable(a, b)
            for end, on_port in ((a, cable.a_address), (b, cable.b_address)):
                if on_port:
                    self.add_address(end, on_port)

    def merge_devices(self, kept: Mapping[str, str]) -> None:
        """Make each of some devices part of the one whose name is kept."""
        for name, other in kept.items():
            self.addresses[other] |= self.addresses.pop(name)
            for facts in (self.roles, self.hints):
                if name in facts:
                    facts.setdefault(other, facts.pop(name))
            if name in self.tiers:
                self.tiers.setdefault(other, self.tiers[name])
            for group in (self.routers, self.management):
                if name in group:
                    group.add(other)
        for (name, port), address in list(self._port_addresses.items()):
            self._port_addresses.setdefault((kept.get(name, name), port), address)

        def renamed(end: End) -> End:
            return End(kept[end.device], end.port) if end.device in kept else end

        self.cables = [DraftCable(renamed(a), renamed(b), source) for a, b, source in self.cables]

    def merge_cables(self) -> None:
        """Keep each cable once.

        Two files that agree on one port and the far device mean one cable, whatever each calls the
        far port. In one file that is a breakout.
        """
        whole: set[frozenset[object]] = set()
        halves: dict[object, str] = {}
        cables = []
        for cable in self.cables:
            a, b = _key(cable.a), _key(cable.b)
            ends = [(near, far[0]) for near, far in ((a, b), (b, a)) if near[1]]
            both: frozenset[object] = frozenset((a, b))
            if ends and both in whole:
                continue
            whole.add(both)
            if all(halves.get(end, cable.source) == cable.source for end in ends):
                halves.update(dict.fromkeys(ends, cable.source))
                cables.append(cable)
        self.cables = cables

    def remove_loops(self) -> list[str]:
        """Drop the cables that lead back to their own device, and name those devices."""
        looped = dict.fromkeys(a.device for a, b, _ in self.cables if a.device == b.device)
        self.cables = [cable for cable in self.cables if cable.a.device != cable.b.device]
        return list(looped)

    def keep_only(self, part: Topology) -> None:
        self.addresses = {name: self.addresses[name] for name in part.devices}
        self.cables = [DraftCable(End(c.a, c.a_port), End(c.b, c.b_port), "") for c in part.cables]

    def topology(self, roles: Mapping[str, str]) -> Topology:
        on_port = self._port_addresses.get
        return Topology(
            (
                Device(name, roles[name], tuple(found), self.tiers.get(name))
                for name, found in self.addresses.items()
            ),
            (
                Cable(a.device, b.device, a.port, b.port, on_port(_key(a)), on_port(_key(b)))
                for a, b, _ in self.cables
            ),
        )


def _key(end: End) -> tuple[str, str | None]:
    return end.device, port_key(end.port)

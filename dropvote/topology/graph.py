"""The fabric as a graph."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

from dropvote.topology.tiers import find_tiers

HOST = "host"
SWITCH = "switch"

Link = tuple[str, str]  # directed: from, to
Ports = tuple[str | None, str | None]


class Device(NamedTuple):
    name: str
    role: str
    addresses: tuple[str, ...] = ()
    tier: int | None = None  # of a switch, where the file gives it


class Cable(NamedTuple):
    a: str
    b: str
    a_port: str | None = None
    b_port: str | None = None
    a_address: str | None = None
    b_address: str | None = None

    def turned(self) -> "Cable":
        return Cable(self.b, self.a, self.b_port, self.a_port, self.b_address, self.a_address)


def ports_of(cables: list[Cable]) -> Ports:
    """Give the ports at each end. Those of parallel cables are joined by commas."""
    return (
        ",".join(cable.a_port for cable in cables if cable.a_port) or None,
        ",".join(cable.b_port for cable in cables if cable.b_port) or None,
    )


class Topology:
    """Devices and cables. It never changes, so what is derived from it can be cached.

    Parallel cables make one link each way. A cable from a device to itself makes none.
    """

    def __init__(self, devices: Iterable[Device], cables: Iterable[Cable]) -> None:
        self.devices = {device.name: device for device in devices}
        self.cables = list(cables)

    def is_host(self, name: str) -> bool:
        return self.devices[name].role == HOST

    @cached_property
    def neighbours(self) -> dict[str, tuple[str, ...]]:
        """Each device's neighbours, sorted."""
        found: dict[str, list[str]] = {name: [] for name in self.devices}
        for cable in self.cables:
            if cable.a != cable.b:
                found[cable.a].append(cable.b)
                found[cable.b].append(cable.a)
        return {name: tuple(sorted(set(names))) for name, names in found.items()}

    def links(self) -> Iterator[Link]:
        for name, neighbours in self.neighbours.items():
            for neighbour in neighbours:
                yield name, neighbour

    @cached_property
    def owners(self) -> dict[str, tuple[str, ...]]:
        """The devices that have each address. Unnumbered switches may share one."""
        pairs = [(a, device.name) for device in self.devices.values() for a in device.addresses]
        pairs += [(cable.a_address, cable.a) for cable in self.cables if cable.a_address]
        pairs += [(cable.b_address, cable.b) for cable in self.cables if cable.b_address]
        found: dict[str, tuple[str, ...]] = {}
        for address, name in pairs:
            known = found.get(address, ())
            if name not in known:
                found[address] = (*known, name)
        return found

    @cached_property
    def _ported_cables(self) -> dict[Link, list[Cable]]:
        found: dict[Link, list[Cable]] = {}
        for cable in self.cables:
            if cable.a_port or cable.b_port:
                found.setdefault((cable.a, cable.b), []).append(cable)
        return found

    def cables_of(self, source: str, target: str) -> list[Cable]:
        """Give those of a link's cables that name a port, each with the source as its end `a`."""
        backward = self._ported_cables.get((target, source), ())
        return [*self._ported_cables.get((source, target), ()), *map(Cable.turned, backward)]

    def ports(self, source: str, target: str) -> Ports:
        return ports_of(self.cables_of(source, target))

    @cached_property
    def tiers(self) -> dict[str, int]:
        """0 for a host, 1 for a leaf (a ToR), 2 for a switch above leaves, and so on.

        A switch is left out if it has no way to a host, nor to a switch with a `tier`.
        """
        given = {name: device.tier for name, device in self.devices.items() if device.tier}
        hosts = {name: 0 for name, device in self.devices.items() if device.role == HOST}
        return find_tiers(self.neighbours, given | hosts)

    @cached_property
    def pods(self) -> dict[str, int]:
        """Number the groups that hang together below tier 2. Higher switches are in no pod."""
        low = {name for name, tier in self.tiers.items() if tier <= 2}
        return {name: pod for pod, group in enumerate(self.islands(low)) for name in group}

    def islands(self, among: Iterable[str] | None = None) -> list[list[str]]:
        """Split devices into the groups that cables among them connect."""
        left = set(self.devices if among is None else among)
        groups = []
        for first in self.devices:
            if first in left:
                left.remove(first)
                group = [first]
                for name in group:
                    reached = [other for other in self.neighbours[name] if other in left]
                    left.difference_update(reached)
                    group += reached
                groups.append(group)
        return groups

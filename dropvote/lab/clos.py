"""The lab's plan: devices, ports, addresses and routes. Nothing here touches the kernel."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

from dropvote.topology import HOST, SWITCH, Cable, Device, Topology

VERSIONS = (4, 6)


@dataclass(frozen=True)
class Shape:
    pods: int = 2
    tors: int = 2  # in a pod
    hosts: int = 4  # under a ToR
    tier1: int = 2  # in a pod
    tier2: int = 2  # 0, with one pod, makes a leaf-spine


LEAF_SPINE = Shape(pods=1, tors=4, hosts=2, tier1=3, tier2=0)


class Port(NamedTuple):
    """One end of a cable."""

    name: str
    mac: str
    addresses: dict[int, str]  # by IP version


class Clos:
    """Hosts are in 10.B.0.0/17 and fd00:B::/48, a subnet a rack; B is `block`.

    The cables between switches are numbered outside those ranges.
    """

    def __init__(self, shape: Shape, block: int) -> None:
        self.block = block
        self.cidrs = [f"10.{block}.0.0/17", f"fd00:{block}::/48"]
        self.ports: dict[str, dict[str, Port]] = {}  # of each device, by the neighbour they face
        self.cables: list[tuple[str, str]] = []
        self.hosts: list[str] = []
        self.tors = [f"tor{n + 1}" for n in range(shape.pods * shape.tors)]
        self.tier1 = [f"agg{n + 1}" for n in range(shape.pods * shape.tier1)]
        self.tier2 = [f"core{n + 1}" for n in range(shape.tier2)]
        self._pod = {name: n // shape.tors for n, name in enumerate(self.tors)}
        self._pod |= {name: n // shape.tier1 for n, name in enumerate(self.tier1)}

        for (rack, tor), slot in product(enumerate(self.tors, 1), range(shape.hosts)):
            self.hosts.append(f"h{len(self.hosts) + 1}")
            v6 = f"fd00:{block}:0:{rack * 256 + slot:x}"
            self._connect(tor, self.hosts[-1], rack * 256 + slot * 4, v6)
        uplinks = [(a, b) for a, b in product(self.tier1, self.tors) if self._same_pod(a, b)]
        for number, (upper, lower) in enumerate([*uplinks, *product(self.tier2, self.tier1)], 1):
            self._connect(upper, lower, 128 * 256 + number * 4, f"fd00:{block}:1:{number:x}")

    def _same_pod(self, a: str, b: str) -> bool:
        return self._pod.get(a) == self._pod.get(b)

    def _connect(self, upper: str, lower: str, v4_offset: int, v6_prefix: str) -> None:
        for end, (device, neighbour) in enumerate([(upper, lower), (lower, upper)], 1):
            ports = self.ports.setdefault(device, {})
            high, low = divmod(v4_offset + end, 256)
            ports[neighbour] = Port(
                "eth0" if device in self.hosts else f"swp{len(ports) + 1}",
                f"02:00:0a:{self.block:02x}:{high:02x}:{low:02x}",
                {4: f"10.{self.block}.{high}.{low}", 6: f"{v6_prefix}::{end}"},
            )
        self.cables.append((upper, lower))

    def address(self, host: str, version: int = 4) -> str:
        (port,) = self.ports[host].values()
        return port.addresses[version]

    def routes(self, device: str, version: int) -> Iterator[tuple[str, list[str]]]:
        """Yield each prefix with the neighbours that lead to it. Traffic goes up, then down."""
        neighbours = list(self.ports[device])
        if device in self.hosts:
            yield "default", neighbours
            return
        above = self.tier1 if device in self.tors else self.tier2
        if uplinks := [name for name in neighbours if name in above]:
            yield "default", uplinks
        for rack, tor in enumerate(self.tors, 1):
            prefix = f"10.{self.block}.{rack}.0/24"
            if version == 6:
                prefix = f"fd00:{self.block}:0:{rack * 256:x}::/56"
            if tor in neighbours:
                yield prefix, [tor]
            elif device in self.tier2:
                yield prefix, [name for name in neighbours if self._same_pod(name, tor)]

    def topology(self) -> Topology:
        devices = [
            Device(
                name,
                HOST if name in self.hosts else SWITCH,
                tuple(port.addresses[version] for version in VERSIONS for port in ports.values()),
            )
            for name, ports in sorted(self.ports.items(), key=lambda item: (len(item[0]), item[0]))
        ]
        cables = []
        for a, b in self.cables:
            near, far = self.ports[a][b], self.ports[b][a]
            cables.append(Cable(a, b, near.name, far.name, near.addresses[4], far.addresses[4]))
        return Topology(devices, cables)

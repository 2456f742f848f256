"""A Clos with its devices and links numbered, so that a million flows can be routed at once."""

from collections.abc import Callable
from functools import cached_property, lru_cache
from ipaddress import IPv4Address

import numpy as np
from numpy.typing import NDArray

from dropvote.simulator.scenario import Where
from dropvote.topology import HOST, SWITCH, Cable, Device, Link, Topology
from dropvote.topology.clos import Clos

Numbers = NDArray[np.int64]
Rates = NDArray[np.float64]
Mask = NDArray[np.bool_]

NO_LINK = -1  # fills the middle places of a route that stays in its pod or its rack
MAX_HOSTS_PER_TOR = 250  # a rack is a /24

_HOSTS = IPv4Address("10.0.0.0")
_PODS = 0x6460_0000  # 100.96.0.0
_SITES = 0xC612_0000  # 198.18.0.0
_SWITCHES = IPv4Address("172.16.0.1")
_UNKNOWN = IPv4Address("100.64.0.1")


class Fabric:
    """Devices are numbered hosts first, then tier by tier.

    Cables are numbered likewise. Link `c` goes up cable `c`, and link `cables + c` goes down it.
    """

    def __init__(self, clos: Clos) -> None:
        self.clos = clos
        self.first_tor = clos.hosts
        self.first_tier1 = self.first_tor + clos.racks
        self.first_tier2 = self.first_tier1 + clos.pods * clos.tier1
        self.devices = self.first_tier2 + clos.tier2

        hosts = np.arange(clos.hosts)
        rack, uplink = np.divmod(np.arange(clos.racks * clos.tier1), clos.tier1)
        tier1, tier2 = np.divmod(np.arange(clos.pods * clos.tier1 * clos.tier2), max(clos.tier2, 1))
        lower = np.concatenate([hosts, self.first_tor + rack, self.first_tier1 + tier1])
        upper = np.concatenate(
            [
                self.first_tor + hosts // clos.hosts_per_tor,
                self.first_tier1 + rack // clos.tors * clos.tier1 + uplink,
                self.first_tier2 + tier2,
            ]
        )
        self.cables = len(lower)
        self._first_tor_cable = len(hosts)
        self._first_tier1_cable = len(hosts) + len(rack)
        self.sources: Numbers = np.concatenate([lower, upper])
        self.targets: Numbers = np.concatenate([upper, lower])

    @cached_property
    def names(self) -> list[str]:
        clos = self.clos
        tiers = {
            "h": clos.hosts,
            "tor": clos.racks,
            "agg": clos.pods * clos.tier1,
            "core": clos.tier2,
        }
        return [f"{tier}{n + 1}" for tier, count in tiers.items() for n in range(count)]

    @cached_property
    def addresses(self) -> list[str]:
        clos = self.clos
        return [
            str(_HOSTS + 256 * rack + 2 + place)
            for rack in range(clos.racks)
            for place in range(clos.hosts_per_tor)
        ] + [str(_SWITCHES + switch) for switch in range(self.devices - clos.hosts)]

    def unknown_address(self, switch: int) -> str:
        """Give an address of this switch that the topology does not list."""
        return str(_UNKNOWN + (switch - self.first_tor))

    def address(self, host: int, pod: int) -> str:
        """Give the address of a host, or of its pod from 1 on. A negative `pod` is another site."""
        if pod < 0:
            return self.site_address(-pod, 10 + host % 200)
        return _text(_PODS, 64 * host + pod) if pod else self.addresses[host]

    def addresses_of(self, hosts: Numbers, pods: Numbers) -> NDArray[np.object_]:
        """Give `address` for each host and pod."""
        _, first, places = np.unique(64 * hosts + pods, return_index=True, return_inverse=True)
        texts = map(self.address, hosts[first].tolist(), pods[first].tolist())
        return np.fromiter(texts, object)[places]

    def site_address(self, site: int, number: int) -> str:
        return _text(_SITES, 256 * site + number)

    def link(self, number: int) -> Link:
        return self.names[self.sources[number]], self.names[self.targets[number]]

    @cached_property
    def topology(self) -> Topology:
        names, hosts = self.names, self.clos.hosts
        devices = [
            Device(name, HOST if number < hosts else SWITCH, (address,))
            for number, (name, address) in enumerate(zip(names, self.addresses, strict=True))
        ]
        ports = [f"swp{n}" for n in range(np.bincount(self.sources).max() + 1)]
        used = [0] * self.devices
        cables = []
        lower, upper = self.sources[: self.cables].tolist(), self.targets[: self.cables].tolist()
        for a, b in zip(lower, upper, strict=True):
            used[a] += 1
            used[b] += 1
            a_port = "eth0" if a < hosts else ports[used[a]]
            cables.append(Cable(names[a], names[b], a_port, ports[used[b]]))
        return Topology(devices, cables)

    def links_at(self, where: Where) -> Numbers:
        """List the links of a kind that carry traffic: in a single pod, none to tier 2 does."""
        tors, tier1 = self._first_tor_cable, self._first_tier1_cable
        end = self.cables if self.clos.pods > 1 else tier1
        up, down = 0, self.cables
        first, last, directions = {
            Where.ANYWHERE: (0, end, (up, down)),
            Where.BETWEEN_SWITCHES: (tors, end, (up, down)),
            Where.TIER1_SWITCH: (tors, end, (up, down)),
            Where.HOST_TO_TOR: (0, tors, (up,)),
            Where.TOR_TO_HOST: (0, tors, (down,)),
            Where.TOR_TO_TIER1: (tors, tier1, (up,)),
            Where.TIER1_TO_TOR: (tors, tier1, (down,)),
            Where.TIER1_TO_TIER2: (tier1, end, (up,)),
            Where.TIER2_TO_TIER1: (tier1, end, (down,)),
        }[where]
        return np.concatenate([np.arange(first, last) + direction for direction in directions])

    def route(self, src: Numbers, dst: Numbers, choose: Callable[..., Numbers]) -> Numbers:
        """Give flows their six links, a row each. `choose(n, size=flows)` is ECMP's hash."""
        clos, down = self.clos, self.cables
        src_rack, dst_rack = src // clos.hosts_per_tor, dst // clos.hosts_per_tor
        src_pod, dst_pod = src_rack // clos.tors, dst_rack // clos.tors
        leaves = src_pod != dst_pod
        near = choose(clos.tier1, size=len(src))
        top = self._first_tier1_cable + choose(max(clos.tier2, 1), size=len(src))
        far = np.where(leaves, choose(clos.tier1, size=len(src)), near)
        places = [
            src,
            self._first_tor_cable + src_rack * clos.tier1 + near,
            np.where(leaves, top + (src_pod * clos.tier1 + near) * clos.tier2, NO_LINK),
            np.where(leaves, down + top + (dst_pod * clos.tier1 + far) * clos.tier2, NO_LINK),
            down + self._first_tor_cable + dst_rack * clos.tier1 + far,
            down + dst,
        ]
        routes = np.stack(places).T
        routes[src_rack == dst_rack, 1:-1] = NO_LINK
        return routes


@lru_cache(maxsize=2**16)
def _text(first: int, number: int) -> str:
    return str(IPv4Address(first + number))


@lru_cache(maxsize=2)
def fabric_of(clos: Clos) -> Fabric:
    """Share one fabric, and so one Topology, among the simulations of a Clos."""
    return Fabric(clos)

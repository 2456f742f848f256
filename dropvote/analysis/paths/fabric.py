"""A topology as arrays. Devices are numbered in order of name, and links in order of their ends."""

from collections.abc import Iterable
from functools import cached_property
from hashlib import sha256

import numpy as np
import orjson
from numpy.typing import NDArray
from scipy.sparse import csr_array

from dropvote.arrays import NONE, Floats, Index, Ints, Mask, distinct, look_up, sums
from dropvote.topology import Topology
from dropvote.topology.names import Spellings, labels

# The least share of a switch's traffic taken to go upward, for destinations beyond the topology.
_LEAST_UPWARD = 0.05
_NODE_BITS = 25


def link_keys(sources: Ints, targets: Ints) -> Ints:
    """Pack links into one number each, which sorts by source and then target."""
    return (sources << _NODE_BITS) | targets


def link_ends(keys: Ints) -> tuple[Ints, Ints]:
    return keys >> _NODE_BITS, keys & ((1 << _NODE_BITS) - 1)


class FabricArrays:
    """What the analysis derives from a topology, once for all epochs."""

    def __init__(self, topology: Topology) -> None:
        self.topology = topology
        self.names = sorted(topology.devices)
        self.size = len(self.names)
        self.numbers = {name: number for number, name in enumerate(self.names)}
        self.is_host: Mask = np.fromiter(map(topology.is_host, self.names), bool)
        a = look_up(self.numbers, (cable.a for cable in topology.cables))
        b = look_up(self.numbers, (cable.b for cable in topology.cables))
        a, b = a[a != b], b[a != b]
        self.keys = distinct(np.concatenate([link_keys(a, b), link_keys(b, a)]))
        self.sources, self.targets = link_ends(self.keys)
        every = np.sort(np.concatenate([link_keys(a, b), link_keys(b, a)]))
        self.parallel = distinct(every[1:][every[1:] == every[:-1]])  # links of several cables
        self.links_from = Index(self.sources, self.size)
        tiers = topology.tiers
        self.tiers: Ints = np.fromiter((tiers.get(name, 1) for name in self.names), np.int64)

        self.hosts = {name: self.numbers[name] for name in self.names if topology.is_host(name)}
        self.device_at: dict[str, int] = {}
        self.switches_at: dict[str, frozenset[int]] = {}  # addresses that several switches share
        for address, owners in topology.owners.items():
            if len(owners) == 1:
                self.device_at[address] = self.numbers[owners[0]]
            elif switches := [self.numbers[name] for name in owners if name not in self.hosts]:
                self.switches_at[address] = frozenset(switches)

    @cached_property
    def digest(self) -> str:
        """Of all that the look-up of a trace's links depends on."""
        facts = orjson.dumps([self.names, self.device_at], option=orjson.OPT_SORT_KEYS)
        return sha256(facts + self.keys.tobytes() + self.is_host.tobytes()).hexdigest()

    def devices_at(self, addresses: NDArray[np.bytes_]) -> Ints:
        """Give the device that has each address to itself, or NONE."""
        known, devices = self._by_address
        places = np.searchsorted(known[:-1], addresses)
        return np.where(known[places] == addresses, devices[places], NONE)

    @cached_property
    def _by_address(self) -> tuple[NDArray[np.bytes_], Ints]:
        addresses = [*sorted(self.device_at), ""]
        return np.array(list(map(str.encode, addresses))), look_up(self.device_at, addresses)

    def host_number(self, name: str) -> int:
        """Find an agent's host, or give NONE. Case and domain may differ, if only one host fits."""
        if name in self.hosts:
            return self.hosts[name]
        found = self._host_spellings.of(name)
        if not found and self._has_one_domain:  # then it is not the domain that tells hosts apart
            found = self._host_spellings.of(labels(name)[0])
        return self.hosts[found[0]] if len(found) == 1 else NONE

    @cached_property
    def _host_spellings(self) -> Spellings:
        return Spellings(self.hosts)

    @cached_property
    def _has_one_domain(self) -> bool:
        return len({labels(name)[1:] for name in self.hosts}) == 1

    @cached_property
    def only_switch(self) -> Ints:
        """The leaf of each host that has just one, and NONE for any other device."""
        only = np.full(self.size, NONE)
        links = self.is_host[self.sources] & (self.links_from.counts[self.sources] == 1)
        links &= self.tiers[self.targets] == 1
        only[self.sources[links]] = self.targets[links]
        return only

    def links(self, sources: Ints, targets: Ints) -> Ints:
        """Give the number of each link, or NONE where no cable joins its ends."""
        if not len(sources):
            return sources
        known = [np.where(ends < self.size, ends, NONE) for ends in (sources, targets)]
        numbers: Ints = self._link_numbers[tuple(known)] - 1
        return numbers

    @cached_property
    def _link_numbers(self) -> csr_array:
        """From 1, by source and target. The last row and column, which are empty, are NONE's."""
        numbers = np.arange(1, len(self.keys) + 1)
        return csr_array((numbers, (self.sources, self.targets)), (self.size + 1, self.size + 1))

    def neighbours(self, device: int) -> Ints:
        return self.targets[self.links_from.of(device)]

    def beneath(self, devices: Iterable[int]) -> Mask:
        """Mark some devices, and all that are reached by going down from them."""
        marked = np.zeros(self.size, bool)
        marked[list(devices)] = True
        for lower, upper in reversed(self._uplinks):
            marked[lower[marked[upper]]] = True
        return marked

    @cached_property
    def above(self) -> Ints:
        """One neighbour above each device, or itself. It stands for the device's rack or pod."""
        above = np.arange(self.size)
        for lower, upper in self._uplinks:
            above[lower] = 0
            np.maximum.at(above, lower, upper)
        return above

    @cached_property
    def _uplinks(self) -> list[tuple[Ints, Ints]]:
        """The ends of the links that lead one tier up, for each tier from the hosts'."""
        rising = self.tiers[self.targets] > self.tiers[self.sources]
        lower, upper = self.sources[rising], self.targets[rising]
        tiers = self.tiers[lower]
        return [
            (lower[tiers == tier], upper[tiers == tier])
            for tier in range(int(self.tiers.max(initial=0)))
        ]

    @cached_property
    def _ways_up(self) -> Floats:
        """Each device's number of links to the tier above."""
        rising = self.tiers[self.targets] > self.tiers[self.sources]
        return sums(self.sources, rising, self.size)

    @cached_property
    def has_hosts(self) -> Mask:
        return sums(self.sources, self.is_host[self.targets], self.size) > 0

    @cached_property
    def unlisted_hosts(self) -> Floats:
        """The hosts taken to be under each leaf that lists none: as many as under the others."""
        is_leaf = (self.tiers == 1) & (self._ways_up > 0)
        listed = self.has_hosts
        return np.where(is_leaf & ~listed, len(self.hosts) / max(int(listed.sum()), 1), 0.0)

    @cached_property
    def _upward(self) -> Floats:
        """The share of hosts that are not beneath each device, and so are reached by going up."""
        hosts = self.is_host + self.unlisted_hosts
        beneath: Floats = hosts / max(hosts.sum(), 1)
        for lower, upper in self._uplinks:
            beneath += sums(upper, beneath[lower], self.size)
        return np.maximum(1 - beneath, _LEAST_UPWARD)

    def link_loads(self, sent: Floats, received: Floats) -> Floats:
        """Give each link's traffic if ECMP is even and senders choose receivers independently."""
        up = self._uplink_loads(sent)
        if unlisted := self.unlisted_hosts.sum():  # they receive their share, and send none of it
            shares = received * len(self.hosts) + self.unlisted_hosts * received.sum()
            received = shares / (len(self.hosts) + unlisted)
        down = up if received is sent else self._uplink_loads(received)
        return np.append(up, down)[self._lower_ends]

    @cached_property
    def _lower_ends(self) -> Ints:
        """Each link's lower device, counted on from the last device if the link leads down."""
        falling = self.tiers[self.targets] < self.tiers[self.sources]
        return np.where(falling, self.targets + self.size, self.sources)

    def _uplink_loads(self, host_loads: Floats) -> Floats:
        """Give the load on each one of a device's links to the tier above."""
        loads = host_loads.copy()
        ways = np.maximum(self._ways_up, 1)
        for lower, upper in self._uplinks:
            loads += sums(upper, loads[lower] / ways[lower], self.size)
        return loads / ways * self._upward

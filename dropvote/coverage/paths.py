"""The links that a sample is known to have crossed."""

from functools import lru_cache
from itertools import pairwise

from dropvote.events import Sample
from dropvote.topology import Link, Topology
from dropvote.topology.names import Spellings, labels

UNKNOWN = ""  # in place of a link's end
_CACHED = 1 << 16


class Paths:
    """A plainer reading of traces than the analysis's, which needs NumPy. It claims no more."""

    def __init__(self, topology: Topology) -> None:
        self._topology = topology
        self._at = {address: its[0] for address, its in topology.owners.items() if len(its) == 1}
        self._spellings = Spellings(filter(topology.is_host, topology.devices))
        self._by_address: dict[str, str] = {}  # the hosts of agents that go by another name
        self._around = lru_cache(None)(lambda name: frozenset(topology.neighbours[name]))
        self._between = lru_cache(_CACHED)(self._fill)
        self._by_name = lru_cache(None)(self._named)

    def host_of(self, agent: str) -> str | None:
        return self._by_name(agent) or self._by_address.get(agent)

    def _named(self, agent: str) -> str | None:
        found = self._spellings.of(agent) or self._spellings.of(labels(agent)[0])
        return agent if agent in found else found[0] if len(found) == 1 else None

    def links(self, sample: Sample) -> list[Link]:
        flow = sample.wire or sample.flow
        if sender := self._at.get(flow.src):
            self._by_address[sample.host] = sender
        hops = map(self._at.get, filter(None, (*sample.hops, flow.dst)))
        known = dict.fromkeys(filter(None, (sender or self.host_of(sample.host), *hops)))
        if sample.uncertain:  # its data may have gone another way between the ToRs
            links = [link for step in pairwise(known) for link in self._between(*step)]
            return [link for link in links if any(map(self._is_host, link))]
        return [link for step in pairwise(known) for link in self._between(*step)]

    def _is_host(self, name: str) -> bool:
        return name != UNKNOWN and self._topology.is_host(name)

    def _fill(self, near: str, far: str) -> tuple[Link, ...]:
        """Give the links from one device to the next that is known, where only one way fits."""
        if far in self._around(near):
            return ((near, far),)
        between = [
            name for name in self._around(near) & self._around(far) if not self._is_host(name)
        ]
        if len(between) == 1:
            return (near, between[0]), (between[0], far)
        # A host with one cable is known to use it.
        for host, other in ((near, far), (far, near)):
            if self._is_host(host) and len(tors := self._topology.neighbours[host]) == 1:
                if self._is_host(tors[0]):
                    continue
                if host == near:
                    return ((near, tors[0]), *self._fill(tors[0], other))
                return (*self._fill(other, tors[0]), (tors[0], far))
        return (near, UNKNOWN), (UNKNOWN, far)

"""Which links should see alike, and how much traffic each carries.

A link is never judged against a fixed drop rate, only against its peers in the same epoch.
"""

from dataclasses import dataclass

import numpy as np

from dropvote.analysis.arrays import NONE, Floats, Ints, Mask, find, numbered, spans, sums
from dropvote.analysis.paths.routes import Routes

MEASURED, EVEN = 0, 1  # the rows of loads: by heartbeats, and as if all hosts sent alike

_TIERS = 8  # any higher count as the top one
_KINDS = _TIERS * _TIERS
_UNSEEN_LINKS = 3  # of each kind that no topology lists, taken to exist beside those seen
_UP, _DOWN, _FROM_HOSTS, _TO_HOSTS, _ACROSS = range(5)  # opposite ways differ in the last bit
_WAYS = 6


@dataclass
class Peers:
    """A division of links into sets. Loads have a row for each model of the traffic."""

    of: Ints  # each link's set
    loads: Floats  # of each link
    totals: Floats  # of each set, including the links that no flow was seen on
    sizes: Floats  # the links of each set
    keys: Ints  # what each set is

    def sum(self, values: Floats | Mask) -> Floats:
        """Add up a value of each link by set."""
        return sums(self.of, values, len(self.keys))

    def load_of(self, links: Ints) -> Floats:
        """Add up the loads of some links by set."""
        return np.array([sums(self.of[links], row[links], len(self.keys)) for row in self.loads])


def odds(loads: Floats, other_loads: Floats) -> Floats:
    """Give a link the benefit of the doubt: the traffic model that makes it the busier counts."""
    ratios = (loads + 1e-9) / np.maximum(other_loads, 1e-9 * (1 + loads))
    worst: Floats = ratios.max(axis=0)
    return worst


class Layout:
    """The peers of an epoch's links.

    A *kind* is all links from one tier to another. A *fan* is the links among which ECMP divides
    the traffic that one switch sends up, or gets from above, or else the host links of one rack,
    one way. A *side* is the links of one kind that leave one switch, or that enter it.
    """

    def __init__(self, routes: Routes, sent: Floats | None, heartbeats: dict[str, int | None]):
        fabric = routes.fabric
        self.tiers = np.minimum(np.append(fabric.tiers, _stranger_tiers(routes)), _TIERS - 1)
        # Every table below lists the fabric's links, then those that it lacks.
        extra = np.flatnonzero(routes.cabled == NONE)
        sources = np.concatenate([fabric.sources, routes.sources[extra]])
        targets = np.concatenate([fabric.targets, routes.targets[extra]])
        self._rows = routes.cabled.copy()
        self._rows[extra] = len(fabric.keys) + np.arange(len(extra))
        real: Floats = np.concatenate([np.ones(len(fabric.keys)), routes.is_definite[extra]])

        below, above = self.tiers[sources], self.tiers[targets]
        kinds = below * _TIERS + above
        loads, listed = _loads(routes, sent, kinds)
        self._counted = (loads[MEASURED] * real, loads[EVEN] * real, real)
        self.loads = loads.take(self._rows, axis=1)  # of one cable
        self.is_host_link: Mask = ((below == 0) | (above == 0))[self._rows]
        self.kinds = self._peers(kinds)
        self.fans = self._peers(_fans(sources, targets, below, above))
        self.sides_out = self._peers(sources * _TIERS + above)
        self.sides_in = self._peers(targets * _TIERS + below)
        self.opposite_fan = find(self.fans.keys, self.fans.keys ^ 1)

        unlisted = ~listed[self.kinds.keys]
        self.is_listed: Mask = ~unlisted[self.kinds.of]
        self.is_rough: Mask = self.is_host_link | ~self.is_listed  # ECMP does not fix its load
        self.has_heartbeats = sent is not None
        self.is_measured: Mask = self.is_listed & (above > below)[self._rows] & self.has_heartbeats
        of_hosts = self.kinds.sum(self.is_host_link) > 0
        unseen = np.maximum(of_hosts * len(heartbeats) - self.kinds.sizes, _UNSEEN_LINKS) * unlisted
        self.kinds.totals += unseen
        self.kinds.sizes += unseen
        loads = self.loads * _breadth(routes, self.kinds)
        loads[MEASURED] *= _busyness(routes, heartbeats)
        for peers in (self.kinds, self.fans, self.sides_out, self.sides_in):
            peers.loads = loads

    def _peers(self, keys: Ints) -> Peers:
        seen, of = numbered(keys[self._rows])
        places = np.full(keys.max() + 1, len(seen))  # sets that no flow touched are lumped
        places[seen] = np.arange(len(seen))
        place = places[keys]
        totals = np.array([sums(place, row, len(seen))[: len(seen)] for row in self._counted])
        return Peers(of, self.loads, totals[:2], totals[2], seen)

    @staticmethod
    def owners(sides: Peers) -> Ints:
        """Give the switch of each side."""
        return sides.keys // _TIERS


def _fans(sources: Ints, targets: Ints, below: Ints, above: Ints) -> Ints:
    ways = np.full((_TIERS, _TIERS), _DOWN)
    ways[np.triu_indices(_TIERS)] = _UP
    ways[0], ways[:, 0] = _FROM_HOSTS, _TO_HOSTS
    np.fill_diagonal(ways, _ACROSS)
    way = ways.take(below * _TIERS + above)
    fans: Ints = np.where((way == _DOWN) | (way == _FROM_HOSTS), targets, sources) * _WAYS + way
    return fans


def _stranger_tiers(routes: Routes) -> Ints:
    """Place each hop with the switches that it fits, or by its distance from a path's ends."""
    walks, fabric = routes.walks, routes.fabric
    if not routes.unknown_hops:
        return np.empty(0, np.int64)
    places = spans(walks.starts, walks.lengths)
    place = places - np.repeat(walks.starts, walks.lengths)
    to_go = np.repeat(walks.lengths - 1, walks.lengths) - place
    arrived = np.repeat(walks.answered == walks.lengths - 1, walks.lengths)
    depth = np.where(arrived | (to_go == 0), np.minimum(place, to_go), place)
    weight = np.where(arrived, 1.0, 0.01)
    unknown_hops = walks.nodes[places] - fabric.size
    mine, count = unknown_hops >= 0, len(routes.unknown_hops)
    seen = sums(unknown_hops[mine], weight[mine], count)
    mean = sums(unknown_hops[mine], (weight * depth)[mine], count) / np.maximum(seen, 0.01)
    tiers = mean.round().astype(np.int64)
    for number, hop in enumerate(routes.unknown_hops):
        if hop.fits:
            tiers[number] = fabric.tiers[min(hop.fits)]
        elif hop.address is None:
            tiers[number] = _TIERS - 1  # beyond a dead end, and like nothing else
    return tiers


def _loads(routes: Routes, sent: Floats | None, kinds: Ints) -> tuple[Floats, Mask]:
    """Give each link's load, and the kinds that the fabric has. Others get their kind's mean."""
    fabric = routes.fabric
    even = fabric.is_host * (1.0 if sent is None else sent.sum() / len(fabric.hosts))
    # What a host sends also hints at what it receives: heartbeats count its ACKs.
    cabled = [fabric.link_loads(hosts, hosts) for hosts in (even if sent is None else sent, even)]
    known, extra = kinds[: len(fabric.keys)], kinds[len(fabric.keys) :]
    links = np.bincount(known, minlength=_KINDS)
    total = sums(known, cabled[EVEN], _KINDS)
    listed = total > 0
    mean = np.where(listed, total / np.maximum(links, 1), 1.0)
    loads = np.array([np.concatenate([row, mean[extra]]) for row in cabled])
    return np.where(listed[kinds], loads, 1.0), listed | (links > 0)


def _breadth(routes: Routes, kinds: Peers) -> Floats:
    """Give the cables' worth of traffic on each link. One with a silent end may have several."""
    breadth = np.ones(routes.link_count)
    vague = np.flatnonzero(~routes.is_definite)
    if len(vague):
        flows = routes.by_link.counts.astype(np.float64)
        kind, own = kinds.of[vague], flows[vague]
        silence = (kinds.sum(flows * ~routes.is_definite)[kind] - own) / (
            kinds.sum(flows)[kind] - own + 1
        )
        fits = np.array([1] * routes.fabric.size + [len(s.fits) for s in routes.unknown_hops])
        cables = fits[routes.sources[vague]] * fits[routes.targets[vague]]
        breadth[vague] = 1 + (np.minimum(cables, kinds.sizes[kind]) - 1) * silence
    return breadth


def _busyness(routes: Routes, heartbeats: dict[str, int | None]) -> Floats:
    """Scale the links of hosts that the topology lacks by their heartbeats."""
    busyness = np.ones(routes.link_count)
    first = np.flatnonzero(
        (routes.sources[routes.link] == routes.senders[routes.flow])
        & (routes.senders[routes.flow] >= routes.fabric.size)
    )
    if len(first) and (sent := [segments for segments in heartbeats.values() if segments]):
        mean = sum(sent) / len(sent)
        hosts = [routes.flows[flow].host for flow in routes.flow[first].tolist()]
        busyness[routes.link[first]] = [(heartbeats.get(host) or mean) / mean for host in hosts]
    return busyness

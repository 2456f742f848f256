"""Flows as witnesses against the links that they crossed.

A flow counts once, however much it retransmitted: real TCP can turn one drop into hundreds of
retransmissions. Nor are the many flows of one pair of hosts so many independent witnesses.
"""

from copy import copy
from itertools import product
from typing import Self

import numpy as np

from dropvote.analysis.arrays import NONE, Floats, Ints, Mask, best, distinct, find, numbered, sums
from dropvote.analysis.paths.fabric import link_ends, link_keys
from dropvote.analysis.paths.routes import Routes

_USUAL_PAIRS = 0.9  # the quantile of flows a pair of hosts that is taken as ordinary
_STOPS_PER_BROKEN_TRACE = 10
GAPS_PER_SIGHTING = 15  # of a switch that limits its replies


class Witnesses:
    """An epoch's flows, or a panel of some of them."""

    def __init__(self, routes: Routes) -> None:
        self.routes = routes
        self.admitted: Mask = routes.hops > 0
        _, self._pairs = numbered(link_keys(routes.senders, routes.receivers))
        sizes = np.bincount(self._pairs)
        most = 2 * np.sort(sizes)[int(_USUAL_PAIRS * (len(sizes) - 1))]
        self.flow_weight: Floats = np.minimum(most / sizes, 1.0)[self._pairs] * self.admitted
        # Past the end of a short trace, a link with a silent end is a mere possibility.
        guessed = routes.unreached & ~routes.is_definite[routes.link]
        self.weight: Floats = self.flow_weight[routes.flow] * ~guessed  # of each entry
        self._full_weight = self.weight

        self.stops = sums(routes.link, routes.stopped, routes.link_count)
        self.is_dead_end: Mask = self.stops > sums(routes.link, ~guessed, routes.link_count) / 2
        self._broken = sums(routes.link, ~routes.complete[routes.flow], routes.link_count)

    def panel(self, flows: Mask, entries: Mask | bool = True) -> Self:
        """Hear only some of these flows, and only about the links of some entries."""
        panel = copy(self)
        panel.admitted = self.admitted & flows
        panel.weight = self.weight * (flows[self.routes.flow] & entries)
        return panel

    def without(self, links: Ints) -> Self:
        """Hear no more from the flows that some links explain."""
        return self.panel(~self.explained_by(links)) if len(links) else self

    def count_all(self, flows: Mask) -> Floats:
        """Count some flows on each link, whether or not they are on this panel."""
        routes = self.routes
        return sums(routes.link, self._full_weight * flows[routes.flow], routes.link_count)

    def count(self, flows: Mask) -> Floats:
        """Count some flows on each link."""
        routes = self.routes
        return sums(routes.link, self.weight * flows[routes.flow], routes.link_count)

    def independent(self, flows: Ints, groups: Ints, size: int) -> Floats:
        """Count flows by group, with a group's busiest pair of hosts cut down to the next one."""
        keys, pair = numbered(link_keys(groups, self._pairs[flows]))
        return without_outlier(
            link_ends(keys)[0], sums(pair, self.flow_weight[flows], len(keys)), size
        )

    def reach(self, links: Ints, absorbing: Mask) -> tuple[Ints, Ints]:
        """Give the entries that some links can explain, and for each the link's place in `links`.

        Those marked `absorbing` also explain the flows that may have crossed them unseen.
        """
        places, aliases = self.aliases(links, absorbing)
        places, columns = np.append(np.arange(len(links)), places), np.append(links, aliases)
        by_link = self.routes.by_link
        return by_link.of_all(columns), np.repeat(places, by_link.counts[columns])

    def explained_by(self, links: Ints) -> Mask:
        entries, _ = self.reach(links, self.routes.is_definite[links])
        explained = np.zeros(self.routes.size, bool)
        explained[self.routes.flow[entries]] = True
        return explained

    def maybe_through(self, switch: int) -> Ints:
        """Give the flows that passed through a switch, or through a gap that it fits."""
        routes = self.routes
        touching = np.isin(routes.sources, [switch, *routes.aliases_of.get(switch, ())])
        return distinct(routes.flow[(touching | (routes.targets == switch))[routes.link]])

    def aliases(self, links: Ints, absorbing: Mask) -> tuple[Ints, Ints]:
        """Pair the places of `absorbing` links with the links to unknown hops that they may be."""
        routes, aliases_of = self.routes, self.routes.aliases_of
        places = np.flatnonzero(absorbing & bool(aliases_of))
        if not len(places):
            return places, places
        ends = [places, routes.sources[links[places]], routes.targets[links[places]]]
        found = [
            (place, near, far)
            for place, a, b in np.column_stack(ends).tolist()
            for near, far in product([a, *aliases_of.get(a, ())], [b, *aliases_of.get(b, ())])
        ]
        place, near, far = np.array(found).T
        aliases = find(routes.keys, link_keys(near, far))
        real = (aliases != NONE) & (aliases != links[place])
        # A link whose own traces come through whole is not what stops a great many others,
        # and one with a handful of flows does not account for hundreds behind a silent switch.
        real &= self.stops[aliases] <= _STOPS_PER_BROKEN_TRACE * (self._broken[links[place]] + 0.5)
        flows = routes.by_link.counts
        real &= flows[aliases] <= GAPS_PER_SIGHTING * flows[links[place]]
        return place[real], aliases[real]


def without_outlier(groups: Ints, values: Floats, size: int) -> Floats:
    """Add up values by group, with each group's largest cut down to its second largest."""
    largest = best(groups, np.arange(len(values)), values, size)
    rest = values.copy()
    rest[largest[largest != NONE]] = 0
    second = np.zeros(size)
    np.maximum.at(second, groups, rest)
    return sums(groups, rest, size) + second

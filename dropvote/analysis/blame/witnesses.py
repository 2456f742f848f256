"""Flows as witnesses against the links that they crossed.

A flow counts once, however much it retransmitted: real TCP can turn one drop into hundreds of
retransmissions. Nor are the many flows of one pair of hosts so many independent witnesses.
"""

from collections import defaultdict
from functools import cached_property
from itertools import product

import numpy as np

from dropvote.analysis.arrays import NONE, Floats, Ints, Mask, best, find, sums
from dropvote.analysis.fabric import link_keys
from dropvote.analysis.routes import Routes

_USUAL_PAIRS = 0.9  # the quantile of flows a pair that is taken as ordinary
_STOPS_PER_GAP = 10  # see `_may_absorb`


class Witnesses:
    def __init__(self, routes: Routes) -> None:
        self.routes = routes
        pairs = link_keys(routes.senders, np.maximum(routes.receivers, 0))
        _, self._pair, sizes = np.unique(pairs, return_inverse=True, return_counts=True)
        most = 2 * np.quantile(sizes, _USUAL_PAIRS, method="lower")
        self.flow_weight: Floats = np.minimum(most / sizes, 1.0)[self._pair]
        # Past the end of a short trace, a link with a silent end is a mere possibility.
        guessed = routes.unreached & ~routes.is_definite[routes.link]
        self.weight: Floats = self.flow_weight[routes.flow] * ~guessed  # of each entry

        flows = np.maximum(routes.by_link.counts, 1)
        self._stops = sums(routes.link, routes.stopped, routes.link_count)
        self.is_dead_end: Mask = self._stops > flows / 2  # most traces get here and no further

    def count(self, flows: Mask) -> Floats:
        """Count some flows on each link."""
        routes = self.routes
        return sums(routes.link, self.weight * flows[routes.flow], routes.link_count)

    def independent(self, flows: Ints, groups: Ints, size: int) -> Floats:
        """Count flows by group, with a group's busiest pair of hosts cut down to the next one."""
        keys, pair = np.unique(link_keys(groups, self._pair[flows]), return_inverse=True)
        return without_outlier(keys >> 32, sums(pair, self.flow_weight[flows], len(keys)), size)

    def reach(self, links: Ints, absorbing: Mask) -> tuple[Ints, Ints]:
        """Give the entries that some links can explain, and for each the link's place in `links`.

        Those marked `absorbing` also explain the flows that may have crossed them unseen.
        """
        places, columns = np.arange(len(links)), links
        if self.routes.strangers and absorbing.any():
            more_places, aliases = self._aliases(links, places[absorbing])
            places, columns = np.append(places, more_places), np.append(links, aliases)
        by_link = self.routes.by_link
        return by_link.of_all(columns), np.repeat(places, by_link.counts[columns])

    def _aliases(self, links: Ints, places: Ints) -> tuple[Ints, Ints]:
        routes, guises = self.routes, self._guises
        ends = np.column_stack(
            [places, routes.sources[links[places]], routes.targets[links[places]]]
        )
        found = [
            (place, near, far)
            for place, source, target in ends.tolist()
            for near, far in product([source, *guises[source]], [target, *guises[target]])
        ]
        place, near, far = np.array(found).T
        aliases = find(routes.keys, link_keys(near, far))
        real = (aliases != NONE) & (aliases != links[place])
        place, aliases = place[real], aliases[real]
        plausible = self._may_absorb(links[place], aliases)
        return place[plausible], aliases[plausible]

    def _may_absorb(self, links: Ints, aliases: Ints) -> Mask:
        """A link whose own traces come through whole is not what stops a great many others."""
        routes = self.routes
        broken = sums(routes.link, ~routes.complete[routes.flow], routes.link_count)
        return self._stops[aliases] <= _STOPS_PER_GAP * (broken[links] + 0.5)

    @cached_property
    def _guises(self) -> defaultdict[int, list[int]]:
        """The strangers that each switch may be."""
        guises = defaultdict(list)
        for node, stranger in enumerate(self.routes.strangers, self.routes.fabric.size):
            for switch in stranger.fits:
                guises[switch].append(node)
        return guises


def without_outlier(groups: Ints, values: Floats, size: int) -> Floats:
    """Add up values by group, with each group's largest cut down to its second largest."""
    largest = best(groups, np.arange(len(values)), values, size)
    rest = values.copy()
    rest[largest[largest != NONE]] = 0
    second = np.zeros(size)
    np.maximum.at(second, groups, rest)
    return sums(groups, rest, size) + second

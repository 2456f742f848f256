"""An epoch as the search reads it: each link's flows, and what is summed over them."""

import numpy as np
from scipy.sparse import csr_array

from dropvote.analysis.blame.layout import Layout
from dropvote.analysis.blame.likelihood import Likelihood
from dropvote.analysis.blame.observations import Observations
from dropvote.analysis.paths.fabric import link_keys
from dropvote.arrays import Floats, Ints, Mask, best, distinct, numbered, sums


class Epoch:
    """All that stays the same through an epoch's search."""

    def __init__(self, seen: Observations) -> None:
        self.seen, self.routes = seen, seen.routes
        self.layout, self.likelihood = Layout(seen), Likelihood(seen)
        routes = self.routes
        # Past the end of a short trace, a link with a silent end is a mere possibility.
        self.weight: Floats = np.where(routes.unreached & ~routes.is_definite[routes.link], 0, 1.0)
        self._cut_down_busiest_pairs()
        density = np.where(seen.threshold > 0, 1 / np.maximum(seen.threshold, 1), 0)
        lossy = seen.lossy & seen.by_chance
        sampled = seen.clean_sample & seen.by_chance
        by_host = seen.traced_share[seen.host]
        # A column for each sum that a link needs of its flows. The first four are its Counts.
        self.columns: Floats = np.column_stack(
            [
                *(lossy, sampled, seen.stands_for, lossy * density),
                *(seen.lossy, seen.lossy * by_host, seen.lossy * seen.agent),
                *(seen.segments, seen.spurious, seen.lossy * routes.hops),
            ]
        )
        order = routes.by_link.order
        starts = np.append(0, np.cumsum(routes.by_link.counts))
        shape = (routes.link_count, routes.size)
        self.crossings = csr_array((self.weight[order], routes.flow[order], starts), shape)
        self.has_losses: Mask = self.crossings @ seen.lossy > 0

    def _cut_down_busiest_pairs(self) -> None:
        """Count a link's busiest pair of hosts as the next: the trouble may be their own."""
        routes = self.routes
        entries = np.flatnonzero(self.seen.lossy[routes.flow])
        pairs, pair = numbered(link_keys(routes.senders, routes.receivers))
        entries = entries[np.bincount(pair, self.seen.lossy)[pair[routes.flow[entries]]] > 1]
        keys, group = numbered(routes.link[entries] * len(pairs) + pair[routes.flow[entries]])
        if not len(keys):
            return
        link, flows = keys // len(pairs), sums(group, self.weight[entries], len(keys))
        busiest = best(link, np.arange(len(keys)), flows, routes.link_count)[link]
        is_busiest = busiest == np.arange(len(keys))
        on_link = sums(routes.link, self.weight * self.seen.lossy[routes.flow], routes.link_count)
        following = np.ones(routes.link_count)
        np.maximum.at(following, link[~is_busiest], flows[~is_busiest])
        alone = on_link[link] <= flows
        share = np.where(alone, 1, following[link]) / np.maximum(flows, 1)
        self.weight[entries] *= np.where(is_busiest, np.minimum(share, 1), 1)[group]

    def flows_over(self, links: Ints | list[int]) -> Ints:
        routes = self.routes
        if len(links) == 1:
            return routes.flow[routes.by_link.of(links[0])]
        return distinct(routes.flow[routes.by_link.of_all(np.array(links, np.int64))])

    def flows_through(self, switch: int) -> Ints:
        routes = self.routes
        touching = np.isin(routes.sources, [switch, *routes.aliases_of.get(switch, ())])
        return self.flows_over(np.flatnonzero(touching | (routes.targets == switch)))

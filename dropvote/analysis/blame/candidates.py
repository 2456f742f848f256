"""The links that the evidence cannot tell from a blamed one."""

from functools import cached_property

import numpy as np

from dropvote.analysis.arrays import Floats, Index, Ints, distinct, numbered, sums
from dropvote.analysis.blame.witnesses import Witnesses
from dropvote.topology import Link

_STRAYS = 0.25  # the most of a link's flows that a rival may lack, as being background


class Candidates:
    def __init__(self, witnesses: Witnesses) -> None:
        self._witnesses, self._routes = witnesses, witnesses.routes

    def of(self, links: Ints, fault_of: Ints, background: Floats) -> list[list[Link]]:
        """Name the cables that would explain each blamed link's flows as well as it does.

        `fault_of` gives each flow's place in `links`, and `background` the number of flows that
        each link would have had if healthy.
        """
        routes = self._routes
        place = np.repeat(np.arange(len(links)), routes.by_link.counts[links])
        flows = routes.flow[routes.by_link.of_all(links)]
        own = fault_of[flows] == place
        own |= (sums(place, own, len(links)) == 0)[place]
        place, flows = place[own], flows[own]
        entries = routes.by_flow.of_all(flows)
        places = np.repeat(place, routes.by_flow.counts[flows])
        pairs, pair = numbered(places * routes.link_count + routes.link[entries])
        whose, rivals = np.divmod(pairs, routes.link_count)
        sizes = np.bincount(place, minlength=len(links))
        strays = np.minimum(background + 2 * np.sqrt(background), _STRAYS * sizes)
        close = np.bincount(pair) >= (sizes - strays)[whose]
        rivals = rivals[close]
        rivals_of, flows_of = Index(whose[close], len(links)), Index(place, len(links))
        return [
            self._among(link, rivals[rivals_of.of(at)], flows[flows_of.of(at)])
            for at, link in enumerate(links.tolist())
        ]

    def _among(self, link: int, rivals: Ints, flows: Ints) -> list[Link]:
        routes, dead_end = self._routes, self._witnesses.is_dead_end
        if dead_end[link] and not routes.is_definite[link]:
            return sorted(self._not_crossed(link, flows))
        if dead_end[link]:
            rivals = rivals[dead_end[rivals]]
        if routes.is_definite[link]:
            rivals = rivals[routes.is_definite[rivals]]
        return sorted({name for rival in {link, *rivals.tolist()} for name in self._cables(rival)})

    def _cables(self, link: int) -> list[Link]:
        """Name a link. One with a silent end is a cable of a switch that does not answer."""
        routes = self._routes
        if routes.is_definite[link]:
            return [routes.link_name(link)]
        cables = self._fitting(link)
        ends = int(routes.sources[link]), int(routes.targets[link])
        silent = [side for side, node in enumerate(ends) if not routes.is_named[node]]
        # A switch that limits its replies is heard now and then, and mostly on its failed link.
        likely = [
            cable
            for cable in cables
            if all(routes.answers[cable[side]] <= 2 * self._flows.get(cable, 0) for side in silent)
        ]
        return self._names(likely or cables)

    def _not_crossed(self, link: int, flows: Ints) -> list[Link]:
        """Name the cables where traces stop, less those that others crossed in the meantime."""
        routes, times = self._routes, self._times
        meantime = (times >= times[flows].min()) & (times <= times[flows].max()) & routes.complete
        crossed = set(self._ends(distinct(routes.link[meantime[routes.flow]])))
        cables = self._fitting(link)
        return self._names([cable for cable in cables if cable not in crossed] or cables)

    def _fitting(self, link: int) -> list[tuple[int, int]]:
        routes = self._routes
        source, target = int(routes.sources[link]), int(routes.targets[link])
        near, far = routes.fits(source), routes.fits(target)
        cables = [
            (a, b) for a in near for b in far.intersection(routes.fabric.neighbours(a).tolist())
        ]
        return cables or [(a, b) for a in near or [source] for b in far or [target]]

    def _names(self, cables: list[tuple[int, int]]) -> list[Link]:
        return [(self._routes.name(a), self._routes.name(b)) for a, b in cables]

    def _ends(self, links: Ints) -> list[tuple[int, int]]:
        routes = self._routes
        return list(
            zip(routes.sources[links].tolist(), routes.targets[links].tolist(), strict=True)
        )

    @cached_property
    def _flows(self) -> dict[tuple[int, int], int]:
        counts = self._routes.by_link.counts
        return dict(zip(self._ends(np.arange(len(counts))), counts.tolist(), strict=True))

    @cached_property
    def _times(self) -> Floats:
        return np.array([flow.ts for flow in self._routes.flows])

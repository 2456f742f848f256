"""The links that the evidence cannot tell from a blamed one."""

from functools import cached_property

import numpy as np

from dropvote.analysis.arrays import NONE, Floats, Ints, find
from dropvote.analysis.blame.witnesses import Witnesses
from dropvote.topology import Link

_STRAYS = 0.25  # the most of a link's flows that a rival may lack, as being background


class Candidates:
    def __init__(self, witnesses: Witnesses) -> None:
        self._witnesses, self._routes = witnesses, witnesses.routes

    def of(self, link: int, flows: Ints, background: float) -> list[Link]:
        """Name the cables that would explain a blamed link's `flows` as well as it does.

        `background` is the number of them that a healthy link would have had.
        """
        routes, dead_end = self._routes, self._witnesses.is_dead_end
        crossing = routes.flow[routes.by_link.of(link)]
        direct = crossing[find(flows, crossing) != NONE]
        if not len(direct):
            direct = crossing
        entries = routes.by_flow.of_all(direct)
        links, shared = np.unique(routes.link[entries], return_counts=True)
        strays = min(background + 2 * background**0.5, _STRAYS * len(direct))
        rivals = links[shared >= len(direct) - strays]
        if dead_end[link] and not routes.is_definite[link]:
            return sorted(self._not_crossed(link, direct))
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
        likely = [
            cable
            for cable in cables
            if cable in self._seen or not any(routes.has_answered[cable[side]] for side in silent)
        ]
        return self._names(likely or cables)

    def _not_crossed(self, link: int, flows: Ints) -> list[Link]:
        """Name the cables where traces stop, less those that others crossed in the meantime."""
        routes, times = self._routes, self._times
        meantime = (times >= times[flows].min()) & (times <= times[flows].max()) & routes.complete
        crossed = self._ends(routes.link[meantime[routes.flow]])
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

    def _ends(self, links: Ints) -> set[tuple[int, int]]:
        routes = self._routes
        return set(zip(routes.sources[links].tolist(), routes.targets[links].tolist(), strict=True))

    @cached_property
    def _seen(self) -> set[tuple[int, int]]:
        return self._ends(np.flatnonzero(self._routes.is_definite))

    @cached_property
    def _times(self) -> Floats:
        return np.array([flow.ts for flow in self._routes.flows])

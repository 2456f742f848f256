"""The cables that the evidence cannot tell apart, by name."""

import numpy as np

from dropvote.analysis.blame.black_holes import BlackHole
from dropvote.analysis.blame.epoch import Epoch
from dropvote.analysis.paths.fabric import link_keys
from dropvote.analysis.paths.routes import Routes
from dropvote.arrays import NONE, Ints, Mask, distinct, find
from dropvote.topology import Link

Cable = tuple[int, int]


def of_links(routes: Routes, links: list[int]) -> list[Link]:
    """Name some links. One with a silent end is a cable of a switch that does not answer."""
    cables = []
    for link in links:
        fitting = _fitting(routes, link)
        ends = int(routes.sources[link]), int(routes.targets[link])
        silent = [side for side, node in enumerate(ends) if not routes.is_named[node]]
        # A switch that limits its replies is heard now and then, and mostly on its failed link.
        flows = np.append(routes.by_link.counts, 0)[_numbers(routes, fitting)] if silent else [0]
        cables += [
            cable
            for cable, seen in zip(fitting, flows, strict=True)
            if all(routes.answers[cable[side]] <= 2 * seen for side in silent)
        ] or fitting
    return _names(routes, cables)


def of_black_hole(epoch: Epoch, hole: BlackHole) -> list[Link]:
    """Name the cables that fit where traces stop, less those that other flows crossed."""
    seen, routes = epoch.seen, epoch.routes
    cables = _fitting(routes, hole.link)
    if len(cables) > 1:
        traced_since = (seen.resent > 0) & (seen.times >= seen.times[hole.stopped].min())
        numbers = _numbers(routes, cables)
        for flows in (traced_since, seen.clean_sample):
            crossed = np.isin(numbers, _crossed(routes, flows)) & (numbers != NONE)
            if not crossed.all():
                cables = [cable for cable, clear in zip(cables, crossed, strict=True) if not clear]
                numbers = numbers[~crossed]
    layout = epoch.layout
    if (layout.to_host | layout.from_host)[hole.link] and len(hole.returning):
        # With no probe or no reply getting through, the two ways of a host's cable look the same.
        cables += [(far, near) for near, far in cables]
    return _names(routes, cables)


def may_be(routes: Routes, link: int) -> list[Link]:
    return _names(routes, _fitting(routes, link))


def _crossed(routes: Routes, flows: Mask) -> Ints:
    return distinct(routes.link[flows[routes.flow] & ~routes.stopped & ~routes.unreached])


def _fitting(routes: Routes, link: int) -> list[Cable]:
    source, target = int(routes.sources[link]), int(routes.targets[link])
    if routes.is_definite[link]:
        return [(source, target)]
    near, far = routes.fits(source), routes.fits(target)
    cables = [(a, b) for a in near for b in far.intersection(routes.fabric.neighbours(a).tolist())]
    return cables or [(a, b) for a in near or [source] for b in far or [target]]


def _numbers(routes: Routes, cables: list[Cable]) -> Ints:
    return find(routes.keys, link_keys(*np.array(cables).T))


def _names(routes: Routes, cables: list[Cable]) -> list[Link]:
    return sorted({(routes.name(near), routes.name(far)) for near, far in cables})

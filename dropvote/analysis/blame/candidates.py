"""From links as traces show them, with unknown ends, to the cables that they may be."""

import numpy as np

from dropvote.analysis.paths.fabric import link_keys
from dropvote.analysis.paths.routes import Routes
from dropvote.arrays import NONE, find
from dropvote.faults import Subject

Cable = tuple[int, int]  # two nodes, in the direction of the data


def link_subject(routes: Routes, cable: Cable, both_ways: bool = False) -> Subject:
    return Subject.link(routes.name(cable[0]), routes.name(cable[1]), both_ways)


def of_links(routes: Routes, links: list[int]) -> list[Subject]:
    """Name some links. One with a silent end is a cable of a switch that does not answer."""
    cables = []
    for link in links:
        ends = source, target = int(routes.sources[link]), int(routes.targets[link])
        silent = [side for side, node in enumerate(ends) if not routes.is_named[node]]
        if not silent:
            cables.append(ends)
            continue
        near, far = routes.fits(source), routes.fits(target)
        fitting = _cabled(routes, near, far)
        fitting = fitting or [(a, b) for a in near or [source] for b in far or [target]]
        # A switch that limits its replies is heard now and then, and mostly on its failed link.
        numbers = find(routes.keys, link_keys(*np.array(fitting).T))
        cables += [
            cable
            for cable, seen in zip(
                fitting, np.append(routes.by_link.counts, 0)[numbers], strict=True
            )
            if all(routes.answers[cable[side]] <= 2 * seen for side in silent)
        ] or fitting
    return sorted({link_subject(routes, cable) for cable in cables}, key=lambda s: s.links)


def cables_between(routes: Routes, last: int, following: int) -> list[Cable]:
    """Give the cables at which a trace may have stopped, from the last node that answered."""
    fabric, near = routes.fabric, routes.fits(last)
    if following != NONE and (far := routes.fits(following)):
        if near:
            return _cabled(routes, near, far)
        return [(last, node) for node in far if len(far) == 1 and routes.is_named[last]]
    # The destination is not in the topology, so the next switch may be any.
    return [
        (node, int(other))
        for node in sorted(near)
        for other in fabric.neighbours(node)
        if not fabric.is_host[other]
    ]


def _cabled(routes: Routes, near: frozenset[int], far: frozenset[int]) -> list[Cable]:
    neighbours = routes.fabric.neighbours
    return [(a, b) for a in sorted(near) for b in sorted(far.intersection(neighbours(a).tolist()))]

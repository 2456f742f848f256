"""A switch is blamed when flows suffer whichever way they enter and leave it."""

import numpy as np

from dropvote.analysis.arrays import Floats, Ints, Mask, distinct, sums
from dropvote.analysis.blame.busy import HOT_ODDS
from dropvote.analysis.blame.peers import Layout, Peers, odds
from dropvote.analysis.blame.significance import evidence, excess
from dropvote.analysis.blame.trial import MARGIN, SPREAD, Guilty
from dropvote.analysis.blame.witnesses import Witnesses, without_outlier

_TRIED = 8  # the most suspect switches that are tried at once
_SIDE_MARGIN = 2.0  # evidence needed on every side; the switch as a whole needs more
_UNSEEN_PORTS = 2  # on each side of a switch that no topology lists
_IDLE_KIND = 0.1  # a kind of link that a smaller share of flows crosses is not asked about
_PORT_SPREAD = 0.5  # how far the links of one failing switch differ
# Half of a switch's links, those in or those out, cover all its flows. This is most of that.
_COVERING = 0.37


def try_switch(witnesses: Witnesses, layout: Layout, guilty: Guilty) -> tuple[int, float] | None:
    """Find a switch with enough evidence against it, and that evidence.

    It is tried on the flows that no link explains, and on those of links that are too many to
    have failed separately.
    """
    routes, tiers = witnesses.routes, layout.tiers
    pooled = _are_pooled(witnesses, layout, guilty.links)
    heard = witnesses.admitted & np.append(pooled, True)[guilty.link_of]
    visitors, visited = routes.visits
    visitors, visited = visitors[heard[visitors]], visited[heard[visitors]]
    through = sums(visited, witnesses.flow_weight[visitors], len(tiers))

    switches = np.flatnonzero((through > 0) & (tiers > 0))
    peers = sums(tiers, routes.is_named[:-1], 0)[tiers[switches]]
    others = sums(tiers, through, 0)[tiers[switches]] - through[switches]
    suspicion = excess(through[switches], others, 1 / np.maximum(peers - 1, 1)) - np.log(peers)
    for place in np.argsort(-suspicion, kind="stable")[:_TRIED].tolist():
        if suspicion[place] < MARGIN / 2:
            break
        switch = int(switches[place])
        mine = distinct(visitors[visited == switch])
        strength = _evidence_against(switch, mine, heard, through, witnesses, layout)
        if strength >= MARGIN + np.log(peers[place]):
            return switch, strength
    return None


def worse_than_their_switch(witnesses: Witnesses, layout: Layout, links: Ints, switch: int) -> Ints:
    """Give those of `links` that touch a blamed switch and are far worse than its others."""
    routes = witnesses.routes
    counts = witnesses.count(witnesses.admitted)
    worse = []
    for sides, ends in ((layout.sides_out, routes.sources), (layout.sides_in, routes.targets)):
        mine = links[(ends[links] == switch) & routes.is_definite[links]]
        side, loads = sides.of[mine], sides.loads[:, mine]
        share = odds(loads, sides.totals[:, side] - loads)
        others = sides.sum(counts)[side] - counts[mine]
        worse.append(mine[evidence(counts[mine], others, share, _PORT_SPREAD) >= MARGIN + 2])
    return np.concatenate(worse)


def _are_pooled(witnesses: Witnesses, layout: Layout, links: Ints) -> Mask:
    """Mark the links that are most of one side of a switch, or cover most of its flows."""
    routes, nodes = witnesses.routes, len(layout.tiers)
    definite = routes.is_definite[links]
    pooled = np.zeros(len(links), bool)
    ports = np.zeros(nodes)
    for sides in (layout.sides_out, layout.sides_in):
        side = sides.of[links]
        blamed = sums(side, definite, len(sides.keys))[side]
        sizes = sides.sizes + _UNSEEN_PORTS * (layout.owners(sides) >= routes.fabric.size)
        pooled |= (blamed >= 2) & (blamed > sizes[side] / 2)
        ports += sums(layout.owners(sides), sizes, nodes)
    near, far = routes.sources[links], routes.targets[links]
    blamed = sums(near, definite, nodes) + sums(far, definite, nodes)
    covered = (blamed >= 3) & (blamed >= _COVERING * ports)
    return pooled | covered[near] | covered[far]


def _evidence_against(
    switch: int, mine: Ints, heard: Mask, through: Floats, witnesses: Witnesses, layout: Layout
) -> float:
    """Give the least evidence against any innocent explanation of the flows `mine`."""
    routes = witnesses.routes
    rest = heard.copy()
    rest[mine] = False
    counts = witnesses.count(heard & ~rest) * routes.is_definite
    siblings = _siblings(switch, witnesses, layout)
    is_rack = layout.tiers[switch] == 1 and not siblings
    # What goes to a busy rack comes from all the others, and shows what to expect of each.
    background = layout.kinds.sum(witnesses.count(heard if is_rack else rest))
    crossings = layout.kinds.sum(witnesses.count(witnesses.admitted))
    busy = crossings >= _IDLE_KIND * crossings.max()
    leaving, entering = (
        _by_side(switch, sides, counts, background, is_rack, busy, layout)
        for sides in (layout.sides_out, layout.sides_in)
    )
    strengths = np.append(leaving, entering)
    if not len(leaving) or not len(entering) or strengths.min() < _SIDE_MARGIN:
        return 0.0
    if not _has_every_side(switch, busy[layout.kinds.of], witnesses, layout):
        return 0.0

    own = witnesses.independent(mine, np.zeros_like(mine), 1)
    # Each flow enters once and leaves once. Traffic alone can raise any one side of a rack.
    total = strengths.min() if is_rack else strengths.sum() / 2
    limits = [total, own[0] * MARGIN]  # no pair of hosts is proof on its own
    if siblings:
        others = through[siblings].sum(keepdims=True)
        limits.append(evidence(own, others, np.array([1 / len(siblings)]), SPREAD)[0])
    if is_rack and not (layout.has_heartbeats and switch < routes.fabric.size):
        elsewhere = witnesses.flow_weight[rest].sum()
        limits.append(excess(own, elsewhere, HOT_ODDS)[0] * (elsewhere >= 1))
    return float(min(limits))


def _by_side(
    switch: int,
    sides: Peers,
    counts: Floats,
    background: Floats,
    includes_own: bool,
    busy: Mask,
    layout: Layout,
) -> Floats:
    """Test each busy side against the rest of its kind, its worst link cut down to its next."""
    owners, kinds = layout.owners(sides), np.zeros_like(sides.keys)
    kinds[sides.of] = layout.kinds.of
    side = np.flatnonzero((owners == switch) & busy[kinds])
    links = np.flatnonzero(owners[sides.of] == switch)
    whole = sums(sides.of[links], counts[links], len(owners))
    trimmed = without_outlier(sides.of[links], counts[links], len(owners))
    own = np.where(layout.is_listed[links].all() & (sides.sizes <= 1), whole, trimmed)[side]
    kind, loads = kinds[side], sides.totals[:, side]
    share = odds(loads, layout.kinds.totals[:, kind] - loads)
    others = background[kind] - whole[side] * includes_own
    return evidence(own, np.maximum(others, 0), share, SPREAD)


def _has_every_side(switch: int, busy: Mask, witnesses: Witnesses, layout: Layout) -> bool:
    """Say whether flows were seen to and from every tier that such switches carry traffic for."""
    routes, tiers = witnesses.routes, layout.tiers
    around = set(tiers.tolist())
    if switch < routes.fabric.size:
        around = set(tiers[routes.fabric.neighbours(switch)].tolist())
    for near, far in ((routes.sources, routes.targets), (routes.targets, routes.sources)):
        expected = around & set(tiers[far[busy & (tiers[near] == tiers[switch])]].tolist())
        if switch < routes.fabric.size and expected - set(tiers[far[near == switch]].tolist()):
            return False
    return True


def _siblings(switch: int, witnesses: Witnesses, layout: Layout) -> list[int]:
    """Give the switches that ECMP could have chosen instead. A busy pod raises them all."""
    fabric, tiers = witnesses.routes.fabric, layout.tiers
    if switch >= fabric.size:
        near, far = witnesses.routes.sources, witnesses.routes.targets
        near, far = np.append(near, far), np.append(far, near)
        others = distinct(far[np.isin(near, far[(near == switch) & (tiers[far] < tiers[near])])])
        return [node for node in others.tolist() if tiers[node] == tiers[switch] and node != switch]
    below = [node for node in fabric.neighbours(switch).tolist() if 0 < tiers[node] < tiers[switch]]
    beside = fabric.neighbours(below[0]).tolist() if below else []
    return [node for node in beside if tiers[node] == tiers[switch] and node != switch]

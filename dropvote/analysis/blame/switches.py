"""A switch is blamed when flows suffer whichever way they enter and leave it."""

import numpy as np

from dropvote.analysis.arrays import Floats, Ints, Mask, distinct, sums
from dropvote.analysis.blame.peers import Layout, Peers, odds
from dropvote.analysis.blame.significance import evidence, excess
from dropvote.analysis.blame.trial import HOT_ODDS, MARGIN, SPREAD, Guilty
from dropvote.analysis.blame.witnesses import Witnesses, without_outlier

_SIDE_MARGIN = 3.0  # evidence needed on every side; the switch as a whole needs more
_IDLE_KIND = 0.1  # a kind of link that a smaller share of flows crosses is not heard
_PORT_SPREAD = 0.5  # how far the links of one failing switch differ


def try_switch(witnesses: Witnesses, layout: Layout, guilty: Guilty) -> tuple[int, float] | None:
    """Find the switch with the most evidence against it, if any has enough.

    It is tried on the flows that no link explains, and on those of links that make up most of
    one of its sides.
    """
    routes = witnesses.routes
    pooled = np.zeros(len(guilty.links), bool)
    for sides in (layout.sides_out, layout.sides_in):
        side = sides.of[guilty.links]
        blamed = sums(side, routes.is_definite[guilty.links], len(sides.keys))
        pooled |= (blamed[side] >= 2) & (blamed[side] > sides.sizes[side] / 2)
    heard = witnesses.admitted & np.append(pooled, True)[guilty.link_of]
    counts = witnesses.count(heard) * routes.is_definite

    nodes = len(layout.tiers)
    weakest, total = np.full(nodes, np.inf), np.zeros(nodes)
    for sides in (layout.sides_out, layout.sides_in):
        switch, strength = _side_evidence(layout, sides, counts, routes.by_link.counts)
        np.minimum.at(weakest, switch, strength)
        total += sums(switch, strength, nodes) / 2
    suspects = np.flatnonzero((weakest >= _SIDE_MARGIN) & (total > MARGIN) & (layout.tiers > 0))
    visitors, visited = routes.visits
    through = sums(visited, (witnesses.flow_weight * heard)[visitors], nodes)
    for switch in suspects[np.argsort(-total[suspects], kind="stable")].tolist():
        mine = distinct(visitors[(visited == switch) & heard[visitors]])
        own = witnesses.independent(mine, np.zeros_like(mine), 1)
        strength = min(
            float(total[switch]), _over_siblings(switch, own, through, witnesses, layout)
        )
        if layout.tiers[switch] == 1 and not (
            layout.has_heartbeats and switch < routes.fabric.size
        ):
            elsewhere = np.maximum(witnesses.flow_weight[heard].sum() - own, 0)
            strength = min(strength, excess(own, elsewhere, HOT_ODDS)[0])
        peers = np.count_nonzero(layout.tiers == layout.tiers[switch])
        if strength >= MARGIN + np.log(peers) and _has_every_side(switch, witnesses, layout):
            return switch, float(strength)
    return None


def worse_than_their_switch(witnesses: Witnesses, layout: Layout, links: Ints, switch: int) -> Ints:
    """Give those of `links` that touch a blamed switch and are far worse than its others."""
    routes = witnesses.routes
    counts = witnesses.count(np.ones(routes.size, bool))
    worse = []
    for sides, ends in ((layout.sides_out, routes.sources), (layout.sides_in, routes.targets)):
        mine = links[(ends[links] == switch) & routes.is_definite[links]]
        side, loads = sides.of[mine], sides.loads[:, mine]
        share = odds(loads, sides.totals[:, side] - loads)
        others = sides.sum(counts)[side] - counts[mine]
        worse.append(mine[evidence(counts[mine], others, share, _PORT_SPREAD) >= MARGIN + 2])
    return np.concatenate(worse)


def _side_evidence(
    layout: Layout, sides: Peers, counts: Floats, all_flows: Ints
) -> tuple[Ints, Floats]:
    """Test each side against the rest of its kind, with its worst link cut down to its next."""
    kinds = layout.kinds
    switch, kind = layout.switch_and_kind(sides)
    whole = sides.sum(counts)
    own = np.where(sides.sizes > 1, without_outlier(sides.of, counts, len(switch)), whole)
    others = np.maximum(kinds.sum(counts)[kind] - whole, 0)
    share = odds(sides.totals, kinds.totals[:, kind] - sides.totals)
    strength = excess(own, others, share)
    notable = strength >= _SIDE_MARGIN
    strength[notable] = evidence(own[notable], others[notable], share[notable], SPREAD)
    busy = _busy_kinds(layout, all_flows)[kind]
    return switch[busy], strength[busy]


def _busy_kinds(layout: Layout, flows: Ints) -> Mask:
    crossings = layout.kinds.sum(flows.astype(np.float64))
    busy: Mask = crossings >= _IDLE_KIND * crossings.max()
    return busy


def _has_every_side(switch: int, witnesses: Witnesses, layout: Layout) -> bool:
    """Say whether flows were seen on all of a switch's sides that the topology has traffic on."""
    routes, fabric = witnesses.routes, witnesses.routes.fabric
    leaving, entering = routes.sources == switch, routes.targets == switch
    if switch >= fabric.size:
        return bool(leaving.any() and entering.any())
    busy = _busy_kinds(layout, routes.by_link.counts)[layout.kinds.of]
    near, far = layout.tiers[routes.sources], layout.tiers[routes.targets]
    tier, around = layout.tiers[switch], set(layout.tiers[fabric.neighbours(switch)].tolist())
    return all(
        around & set(other[busy & (own == tier)].tolist()) <= set(other[mine].tolist())
        for own, other, mine in ((near, far, leaving), (far, near, entering))
    )


def _over_siblings(
    switch: int, own: Floats, through: Floats, witnesses: Witnesses, layout: Layout
) -> float:
    """Test a switch against those that ECMP could have chosen in its place: its pod may be busy."""
    fabric, tiers = witnesses.routes.fabric, layout.tiers
    if switch >= fabric.size:
        return np.inf
    below = fabric.neighbours(switch)
    below = below[(tiers[below] < tiers[switch]) & (tiers[below] > 0)]
    siblings = fabric.neighbours(below[0]) if len(below) else below
    siblings = siblings[(tiers[siblings] == tiers[switch]) & (siblings != switch)]
    if not len(siblings):
        return np.inf
    others = through[siblings].sum(keepdims=True)
    return float(evidence(own, others, np.array([1 / len(siblings)]), SPREAD)[0])

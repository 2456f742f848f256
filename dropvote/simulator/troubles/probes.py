"""How far probes get, and which of the replies come back."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dropvote.simulator.connections import Packets
from dropvote.simulator.fabric import NO_LINK, Fabric, Mask, Numbers, Rates
from dropvote.simulator.traits import Traits
from dropvote.simulator.troubles.rules import PASSES, Rule


class Reach(NamedTuple):
    """A row for each trace, and a column for the device at the end of each link of its route."""

    small: Mask  # it answers an ordinary probe, and is heard
    large: Mask  # the same for a probe as large as the flow's packets
    loops: dict[int, tuple[int, int]]  # by row, the switches that the probes then go between


def reach(fabric: Fabric, packets: Packets, times: Rates, rules: Sequence[Rule]) -> Reach:
    """A probe has its flow's five-tuple, and an agent repeats it until only a total loss counts."""
    small, large = np.full((2, len(times)), PASSES)
    loops: dict[int, tuple[int, int]] = {}
    heard = np.ones(packets.routes.shape, bool)
    ways_back: list[Numbers] = []
    for rule in rules:
        acting = rule.acts(times)
        if not rule.total or not acting.any():
            continue
        places = np.where(acting, rule.place(packets), PASSES)
        large = np.minimum(large, places)
        if rule.mtu:
            continue
        if rule.loop:
            loops.update(dict.fromkeys(np.flatnonzero(places < small).tolist(), rule.loop))
        small = np.minimum(small, places)
        if not rule.picks:
            ways_back = ways_back or [_way_back(fabric, packets, hop) for hop in range(PASSES)]
            for hop, way in enumerate(ways_back):
                dropped = rule.links[way[:, PASSES - 1 - hop + rule.forwarded :]]
                heard[:, hop] &= ~(acting & dropped.any(axis=1))
    hops = np.arange(PASSES)
    return Reach(heard & (hops < small[:, None]), heard & (hops < large[:, None]), loops)


def _way_back(fabric: Fabric, packets: Packets, hop: int) -> Numbers:
    """Route the reply of the device at the end of that link of each route. ECMP hashes it anew."""
    routes, clos = packets.routes, fabric.clos
    traits = Traits(hop, packets.src, packets.dst, packets.sport, packets.dport)
    far, top, near = (traits.below(max(n, 1)) for n in (clos.tier1, clos.tier2, clos.tier1))
    device = fabric.targets[routes[:, hop]]
    if hop in (1, 3):
        near = far = (device - fabric.first_tier1) % clos.tier1
        near = traits.below(clos.tier1) if hop == 3 else near
    if hop == 2:
        top = (device - fabric.first_tier2) % max(clos.tier2, 1)
    choices = iter((far, top, near))
    way = fabric.route(packets.dst, packets.src, lambda *_, **__: next(choices))
    way[:, : PASSES - 1 - hop] = NO_LINK
    return way

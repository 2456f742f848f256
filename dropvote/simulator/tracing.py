"""The traces that agents get of production's flows."""

from collections.abc import Sequence
from itertools import cycle, islice
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from dropvote.events import Hops
from dropvote.simulator.agents import Agents
from dropvote.simulator.connections import Packets
from dropvote.simulator.fabric import NO_LINK, Mask, Numbers, Rates
from dropvote.simulator.scenario import Pods
from dropvote.simulator.troubles.kinds import WAN_HOPS
from dropvote.simulator.troubles.probes import reach
from dropvote.simulator.troubles.rules import Rule

_MOST_PROBES = 15
_BURST_OF_REPLIES, _RATIONED_PAST_IT = 6, 0.25  # a switch's limit for a host, and what it then cuts
_KNOWS_RATIONING = 0.8  # the share of such traces that the agent marks


class Traces(NamedTuple):
    hops: list[Hops]
    cut: Mask  # it is shorter than the path
    rationed: Mask  # the agent can tell that a rate limit cut it
    sized_hops: Numbers  # as in a Path
    too_large: Mask  # large probes stop before small ones do


def trace(
    agents: Agents,
    data: Packets,
    times: Rates,
    stalled: Mask,
    rates: Rates,
    rules: Sequence[Rule],
    rng: Generator,
) -> Traces:
    scenario, fabric, routes = agents.scenario, agents.fabric, data.routes
    there = routes != NO_LINK
    # A flow's destination never answers. The host of a routed pod does.
    there[:, -1] &= (data.dst_pod > 0) & (scenario.pods is Pods.ROUTED)
    ttls = there.cumsum(axis=1)
    got = reach(fabric, data, times, rules)
    answers = agents.answered(routes, rates, rng) & there

    # Flows that stall together are traced together, and that passes a switch's limit.
    crowd = np.bincount(data.src, stalled)[data.src] > _BURST_OF_REPLIES
    chance = np.where(stalled & crowd, _RATIONED_PAST_IT, scenario.lost_traces)
    rationed = (rng.random(len(times)) < chance) & bool(scenario.lost_traces)
    answers &= ~rationed[:, None] | (ttls <= rng.integers(ttls[:, -1:]))

    heard = answers & got.small
    hops = list(agents.hops(np.where(there, fabric.targets[routes], NO_LINK), heard))
    for row, switches in got.loops.items():
        if not rationed[row] and len(hops[row]) >= ttls[row, -2]:
            rounds = cycle(map(agents.address, switches))
            hops[row] += tuple(islice(rounds, _MOST_PROBES - len(hops[row])))
    for row in np.flatnonzero((data.dst_pod < 0) & heard[:, 2]).tolist():
        site = -int(data.dst_pod[row])
        hops[row] += tuple(fabric.site_address(site, n + 1) for n in range(WAN_HOPS))

    small, large = ((ttls * each).max(axis=1, initial=0) for each in (heard, answers & got.large))
    lengths = np.fromiter(map(len, hops), np.int64, len(hops))
    marked = rationed & (rng.random(len(times)) < _KNOWS_RATIONING)
    sized = np.where(large < small, large, lengths)
    return Traces(hops, lengths < ttls[:, -1], marked, sized, large < small)

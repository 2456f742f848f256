"""Which of a link's parallel cables is at fault.

A router answers a probe from the port that it came in by, so routed cables show in traces. The
members of a LAG share one address, and stay together.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable
from math import sqrt

import numpy as np

from dropvote.analysis.paths.routes import Routes
from dropvote.arrays import Ints
from dropvote.topology.graph import Cable, Link, Ports, ports_of

_LEAD = 3  # how many times the runner-up's losses the faulty cable must have


def ports_at_fault(routes: Routes, link: Link, flows: Ints) -> Ports:
    """Give the ports of the one cable that a blamed link's `flows` single out, or else of all."""
    topology = routes.fabric.topology
    cables = topology.cables_of(*link)
    by_address: dict[str | None, list[Cable]] = {}
    for cable in cables:
        by_address.setdefault(cable.b_address, []).append(cable)
    if len(by_address) < 2:
        return ports_of(cables)

    losses: dict[str | None, float] = defaultdict(float)
    crossings: Counter[str | None] = Counter()
    for flow in routes.flows.take(flows):
        address = next((hop for hop in flow.hops or () if hop and hop in by_address), None)
        # The root keeps one flow's burst from outweighing many flows.
        losses[address] += sqrt(max(max(flow.retransmitted, 1) - (flow.spurious or 0), 0))
        crossings[address] += 1
    if not losses:
        return ports_of(cables)
    worst, *others = sorted(losses, key=losses.__getitem__, reverse=True)
    if any(
        losses[worst] < _LEAD * losses[other] or 2 * crossings[worst] < crossings[other]
        for other in others
        if other is not None  # a trace that lost this hop's answer speaks for no cable
    ):
        return ports_of(cables)
    if worst is not None:
        return ports_of(by_address[worst])
    # No probe gets over a dead cable, so it is the one that no trace shows.
    unseen = by_address.keys() - set(_answers_beyond(routes, link))
    return ports_of(by_address[unseen.pop()] if len(unseen) == 1 else cables)


def _answers_beyond(routes: Routes, link: Link) -> Iterable[str]:
    source, target = (routes.fabric.numbers[name] for name in link)
    links = np.flatnonzero((routes.sources == source) & (routes.targets == target))
    flows = routes.flows.take(routes.flow[routes.by_link.of_all(links)])
    return filter(None, flows.addressed(flows.hops))

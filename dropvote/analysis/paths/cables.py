"""Which of a link's parallel cables is at fault.

Most routers answer a probe from the port that it came in by, so routed cables show in traces. Linux
answers from the port that leads back, whichever cable the probe took. The members of a LAG share
one address, and stay together.
"""

import numpy as np

from dropvote.analysis.paths.routes import Routes
from dropvote.arrays import Ints, distinct, spans
from dropvote.topology.graph import Link, Ports, ports_of

_LEAD = 3  # how many times the runner-up's losses the faulty cable must have


def flows_by_cable(routes: Routes, link: Link, flows: Ints) -> dict[str, Ints]:
    """Divide some flows by which of the cables' addresses answered them at a link's far end."""
    table, found = routes.flows, {}
    lengths = table.hop_lengths[flows]
    hops, owners = table.hops[spans(table.hop_starts[flows], lengths)], np.repeat(flows, lengths)
    answers = np.append(table.addresses, b"")[hops]
    for cable in routes.fabric.topology.cables_of(*link):
        if cable.b_address and len(own := owners[answers == cable.b_address.encode()]):
            found[cable.b_address] = distinct(own)
    return found


def ports_at_fault(routes: Routes, link: Link, flows: Ints) -> Ports:
    """Give the ports of the one cable that a blamed link's `flows` single out, or else of all.

    That takes traces with several of the addresses. One that all of them show may be the way back.
    """
    cables = routes.fabric.topology.cables_of(*link)
    addresses = {cable.b_address for cable in cables}
    if len(addresses) < 2:
        return ports_of(cables)
    source, target = map(routes.node, link)
    links = np.flatnonzero((routes.sources == source) & (routes.targets == target))
    shown = flows_by_cable(routes, link, routes.flow[routes.by_link.of_all(links)])
    if len(shown) < 2:
        return ports_of(cables)
    lost = np.maximum(routes.counts - np.nan_to_num(routes.flows.spurious), 0)
    own = {address: np.intersect1d(crossing, flows) for address, crossing in shown.items()}
    # The root keeps one flow's burst from outweighing many flows.
    losses = {address: np.sqrt(lost[lossy]).sum() for address, lossy in own.items()}
    worst, second, *_ = sorted(losses, key=losses.__getitem__, reverse=True)
    chosen: set[str | None] = set()
    if losses[worst] >= _LEAD * losses[second] and 2 * len(own[worst]) > len(own[second]):
        chosen = {worst}
    if _LEAD * sum(map(len, own.values())) < len(flows):
        chosen = addresses - shown.keys()  # no probe gets over a dead cable
    return ports_of([cable for cable in cables if {cable.b_address} == chosen] or cables)

"""Whether an epoch's traces can be relied on to place a fault."""

from socket import AF_INET6, inet_pton

import numpy as np

from dropvote.analysis.paths.routes import Routes
from dropvote.arrays import NONE, Ints, spans, sums

_UNUSABLE_SHARE = 0.25  # of traces
_LEAST_UNUSABLE = 5  # fewer are no more than a few lost probes


def path_quality(routes: Routes, blamed: bool) -> dict[str, int | bool]:
    """Give the fields of a ranking's `completeness` that count empty and unfit traces.

    A dead link empties the traces of the rack behind it. So if something is `blamed`, one rack's
    empty traces are no sign that the paths are unusable.
    """
    empty, unfit = _empty(routes), int(routes.unfit.sum())
    excused = 0
    if blamed and len(empty):
        senders = routes.senders[empty]
        listed = senders < routes.fabric.size
        senders[listed] = routes.fabric.above[senders[listed]]
        excused = int(np.bincount(senders).max())
    bad, traces = len(empty) + unfit - excused, len(routes.walks.flows) - excused
    return {
        "empty_paths": len(empty),
        "unfit_paths": unfit,
        "paths_unusable": bad >= max(_LEAST_UNUSABLE, _UNUSABLE_SHARE * traces),
    }


def _empty(routes: Routes) -> Ints:
    """Find the flows that no router answered for, but for those that had none on their way."""
    walks, flows = routes.walks, routes.flows
    routed = walks.flows[(walks.answered < walks.lengths - 1) | (walks.lengths > 4)]
    routed = routed[~routes.plain[routed]]
    lengths = flows.hop_lengths[routed]
    answered = flows.hops[spans(flows.hop_starts[routed], lengths)] != NONE
    answers = sums(np.repeat(np.arange(len(routed)), lengths), answered, len(routed))
    empty: Ints = routed[answers == 0]
    if len(empty) == len(walks.flows):  # where no trace has a hop, a shared rack is no excuse
        return empty
    unlisted = np.maximum(routes.senders[empty], routes.receivers[empty]) >= routes.fabric.size
    ends = flows.addressed(flows.src[empty]), flows.addressed(flows.destination[empty])
    return np.delete(empty, unlisted & np.fromiter(map(_share_a_subnet, *ends), bool))


def _share_a_subnet(one: str, other: str) -> bool:
    """With no topology to say so, hosts of one /24 or /64 are taken to be in one rack."""
    if ":" not in one or ":" not in other:
        return one.rpartition(".")[0] == other.rpartition(".")[0]
    return inet_pton(AF_INET6, one)[:8] == inet_pton(AF_INET6, other)[:8]

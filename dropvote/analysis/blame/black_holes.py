"""A link that drops everything also stops traces, and the ACKs of flows that run the other way."""

import numpy as np

from dropvote.analysis.arrays import Ints, Mask
from dropvote.analysis.blame.peers import Layout
from dropvote.analysis.blame.witnesses import Witnesses
from dropvote.analysis.routes import Routes

_RIVAL = 0.6  # a dead end with this share of the worst one's stops is a black hole of its own
_LEAST_ECHO = 0.3  # reverse flows for each stopped one, for them to be put down to lost ACKs


def stalled(witnesses: Witnesses) -> Witnesses:
    """Hear only the flows that kept retransmitting and whose trace stopped, about where it did.

    A trace toward a rack that never answers always stops, and says nothing.
    """
    routes = witnesses.routes
    short = routes.answered < routes.hops
    flows = short & (routes.counts > 1)
    walks = routes.walks
    racks = np.zeros(routes.size, np.int64)
    racks[walks.flows] = walks.nodes[walks.starts + walks.lengths - 2]
    return witnesses.panel(flows & routes.has_answered[racks], routes.stopped)


def lost_acks(witnesses: Witnesses, layout: Layout, links: Ints) -> dict[int, Mask]:
    """Give each black hole among `links` the flows whose ACKs it seems to have dropped.

    Its own traces' replies may be lost too, so those flows show gaps and stops in healthy places.
    """
    routes = witnesses.routes
    holes = links[witnesses.is_dead_end[links]]
    holes = holes[witnesses.stops[holes] >= _RIVAL * witnesses.stops[holes].max(initial=0)]
    if not len(holes):
        return {}
    troubled = ((routes.counts > 1) | ~routes.complete) & ~witnesses.explained_by(holes)
    echoes = {hole: troubled & _return_over(routes, layout, hole) for hole in holes.tolist()}
    return {
        hole: flows
        for hole, flows in echoes.items()
        if flows.sum() >= _LEAST_ECHO * witnesses.stops[hole]
    }


def _return_over(routes: Routes, layout: Layout, link: int) -> Mask:
    """Mark the flows whose way back may cross a link."""
    source, target = int(routes.sources[link]), int(routes.targets[link])
    falling = layout.tiers[target] < layout.tiers[source]
    beneath = np.zeros(len(layout.tiers) + 1, bool)
    beneath[: routes.fabric.size] = routes.fabric.beneath(
        routes.fits(target if falling else source)
    )
    sent, received = beneath[routes.senders], beneath[routes.receivers]
    return sent & ~received if falling else received & ~sent

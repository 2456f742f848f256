"""A link that drops everything also stops traces, and the ACKs of flows that run the other way."""

import numpy as np

from dropvote.analysis.arrays import Floats, Ints, Mask, sums
from dropvote.analysis.blame.peers import Layout
from dropvote.analysis.blame.trial import try_links
from dropvote.analysis.blame.witnesses import Witnesses
from dropvote.analysis.paths.routes import Routes

_RIVAL = 0.85  # a dead end with this share of the worst one's stops is a black hole of its own
_LEAST_ECHO = 0.3  # reverse flows for each stopped one, for them to be put down to lost ACKs


def try_dead_ends(witnesses: Witnesses, layout: Layout) -> dict[int, float]:
    """Find the black holes and their evidence, from where the traces of stuck flows stop."""
    routes = witnesses.routes
    flows = _blocked_flows(routes)
    if not flows.any():
        return {}
    guilty = try_links(witnesses.panel(flows, routes.stopped), layout, ecmp_only=True)
    return guilty.evidence_against(guilty.links[blocked_share(routes, guilty.links) > 0])


def blocked_share(routes: Routes, links: Ints) -> Floats:
    """Give the share of each link's flows that it blocks, or 0 where that is not most of them."""
    entries, flows = routes.by_link.of_all(links), routes.by_link.counts[links]
    blocked = routes.stopped[entries] & _blocked_flows(routes)[routes.flow[entries]]
    place = np.repeat(np.arange(len(links)), flows)
    reached = np.maximum(sums(place, ~routes.unreached[entries], len(links)), 1)
    share = sums(place, blocked, len(links)) / reached
    return np.where(share > 0.5, share, 0.0)


def lost_acks(witnesses: Witnesses, layout: Layout, holes: Ints) -> dict[int, Mask]:
    """Give each black hole the flows whose ACKs it seems to have dropped.

    The replies to their probes may be lost too, so they show gaps and stops in healthy places.
    """
    routes = witnesses.routes
    if not len(holes):
        return {}
    worst = holes[witnesses.stops[holes] >= _RIVAL * witnesses.stops[holes].max()]
    troubled = (_stuck(routes) | ~routes.complete) & ~witnesses.explained_by(worst)
    elsewhere = ~witnesses.explained_by(holes)
    echoes = {hole: troubled & _return_over(routes, layout, hole) for hole in worst.tolist()}
    return {
        hole: flows
        for hole, flows in echoes.items()
        if (flows & elsewhere).sum() >= _LEAST_ECHO * witnesses.stops[hole]
    }


def _stuck(routes: Routes) -> Mask:
    """Mark the flows that retransmitted more than once, or that have backed off to nothing else."""
    return (routes.counts > 1) | (routes.segments <= routes.counts)


def _blocked_flows(routes: Routes) -> Mask:
    """A trace toward a rack that never answers always stops short, and says nothing."""
    walks = routes.walks
    racks = walks.nodes[walks.starts + walks.lengths - 2]
    short = np.zeros(routes.size, bool)
    short[walks.flows] = (walks.answered < walks.lengths - 1) & (routes.answers[racks] > 0)
    return short & _stuck(routes) if short.any() else short


def _return_over(routes: Routes, layout: Layout, link: int) -> Mask:
    """Mark the flows whose way back may cross a link."""
    source, target = int(routes.sources[link]), int(routes.targets[link])
    falling = layout.tiers[target] < layout.tiers[source]
    beneath = np.zeros(len(layout.tiers) + 1, bool)
    lower = routes.fits(target if falling else source)
    beneath[: routes.fabric.size] = routes.fabric.beneath(lower)
    sent, received = beneath[routes.senders], beneath[routes.receivers]
    return sent & ~received if falling else received & ~sent

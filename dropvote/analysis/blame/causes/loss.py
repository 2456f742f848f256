"""A link or a switch drops a share of the packets, here or past the fabric's edge."""

from collections.abc import Iterator

import numpy as np

from dropvote.analysis.blame import constants as c
from dropvote.analysis.blame.causes import explains
from dropvote.analysis.blame.losses.symptoms import Losses
from dropvote.analysis.blame.search import Claim
from dropvote.arrays import NONE
from dropvote.faults import Kind, Subject


@explains(Losses)
def at_one_place(losses: Losses) -> Iterator[Claim]:
    for place in losses.places:
        yield losses.claim([place], losses.finding(place))


@explains(Losses)
def some_flows_of_a_switch(losses: Losses) -> Iterator[Claim]:
    """A switch that drops from some flows and not others shows as uneven loss on its links."""
    routes, layout = losses.epoch.routes, losses.epoch.layout
    uneven = [s for s in losses.model.suspects if s.link != NONE and s.unevenness > 0]
    uneven = [suspect for suspect in uneven if not suspect.congested]
    for ends in (routes.sources, routes.targets):
        at = ends[[suspect.link for suspect in uneven]]
        for switch in np.flatnonzero(np.bincount(at) > 1).tolist():
            links = [s.link for s, end in zip(uneven, at, strict=True) if end == switch]
            own = np.flatnonzero(ends == switch)
            places = [p for p in losses.places if losses.suspects[p].link in own]
            places = [p for p in places if losses.suspects[p].unevenness > 0]
            subject = Subject(Kind.SWITCH, routes.name(switch))
            known = losses.past.is_open(subject, "loss")
            wide = layout.load[links].sum() >= c.MANY_FLOWS * layout.through[switch]
            if layout.tiers[switch] > 1 and routes.is_named[switch] and places and (wide or known):
                finding = losses.finding(places[0])
                finding.flows = losses.epoch.flows_through(switch)
                why = f"Some flows lose packets on {len(links)} of its links, and others lose none."
                finding.amend(subject=subject, candidates=(), why=why, peer_segments=None)
                yield losses.claim(places, finding, odds=1 if known else -1)


@explains(Losses)
def outside(losses: Losses) -> Iterator[Claim]:
    """The loss is on the way to hosts that the topology lacks, on hops that it lacks too."""
    routes, tiers = losses.epoch.routes, losses.epoch.layout.tiers
    size = routes.fabric.size

    def is_foreign(node: int) -> bool:
        return bool(node >= size and not routes.fits(node))

    def is_outside(link: int) -> bool:
        source, target = int(routes.sources[link]), int(routes.targets[link])
        # An unknown address right beneath a leaf is a pod's, or an unlisted host's.
        is_pod = not is_foreign(source) and tiers[source] <= 1 and target in receivers
        return is_foreign(target) and not is_pod

    found = []
    for place in losses.places if size else ():
        suspect = losses.suspects[place]
        receivers = routes.receivers[suspect.flows[losses.epoch.seen.lossy[suspect.flows]]]
        links = [suspect.link, *losses.rivals.get(suspect.link, ())]
        foreign = (
            is_foreign(suspect.switch) if suspect.link == NONE else any(map(is_outside, links))
        )
        if foreign and (receivers >= size).mean() > c.MOST_FLOWS:
            found.append(place)
    if found:
        finding = losses.finding(found[0])
        finding.flows = np.unique(np.concatenate([losses.suspects[p].flows for p in found]))
        # It is named for where its flows leave the fabric, which stays the same as candidates vary.
        crossed = routes.link[routes.by_flow.of_all(finding.flows)]
        edges = routes.targets[crossed[routes.sources[crossed] < size]]
        edges = edges[(edges >= size) & routes.is_named[edges]]
        hop = np.bincount(edges).argmax() if len(edges) else routes.receivers[finding.flows[0]]
        why = (
            "Only flows to addresses past the topology's edge lose, on hops that it does not have."
        )
        finding.amend(subject=Subject(Kind.OUTSIDE, routes.name(int(hop))), candidates=(), why=why)
        yield losses.claim(found, finding, odds=c.CLEAR_SIGN)

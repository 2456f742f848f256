"""The order in which the default blame asks its questions."""

from dataclasses import dataclass, field

import numpy as np

from dropvote.analysis.arrays import NONE, Ints, Mask
from dropvote.analysis.blame.black_holes import lost_acks, try_dead_ends
from dropvote.analysis.blame.peers import Layout
from dropvote.analysis.blame.switches import try_switch, worse_than_their_switch
from dropvote.analysis.blame.trial import try_links
from dropvote.analysis.blame.witnesses import Witnesses

_MOST_SWITCHES = 32  # in one epoch. The links of any more are blamed one by one.
_HARD_HIT = 0.15  # the share of unexplained flows, by retransmissions, that is heard again
_CRIPPLED_COUNT, _CRIPPLED_RATE = 4, 0.04  # what a flow resends at the least, to be crippled
_FEWEST_CRIPPLED = 8
_CRIPPLING = 0.75  # the share of a heavy fault's flows that are crippled


@dataclass
class Convicted:
    """Links and switches with the evidence against them, and the flows that lost ACKs to each."""

    links: dict[int, float] = field(default_factory=dict)
    switches: dict[int, float] = field(default_factory=dict)
    echoes: dict[int, Mask] = field(default_factory=dict)

    @property
    def link_numbers(self) -> Ints:
        return np.array(list(self.links), np.int64)


def convict(everyone: Witnesses, layout: Layout) -> Convicted:
    """Take the gross faults first, whose side effects would mislead the search for the others."""
    convicted = Convicted()
    holes = try_dead_ends(everyone, layout)
    echoes = lost_acks(everyone, layout, np.array(list(holes), np.int64))
    witnesses = everyone.panel(~np.logical_or.reduce([~everyone.admitted, *echoes.values()]))
    witnesses = _hear_the_crippled(witnesses, layout, convicted)
    witnesses = _hear(witnesses, layout, convicted)

    # Where many flows retransmit for no fault of a link, the telling ones can be lost among them.
    if holes:
        convicted.links |= try_dead_ends(witnesses, layout)
        witnesses = witnesses.without(convicted.link_numbers)
    guilty = try_links(_hard_hit(witnesses), layout, ecmp_only=True)
    convicted.links |= guilty.evidence_against(guilty.links)

    # A link that was named stands in for any gap that it fits.
    links = convicted.link_numbers
    places, gaps = everyone.aliases(links, everyone.routes.is_definite[links])
    stand_in = dict(zip(gaps.tolist(), links[places].tolist(), strict=True))
    for gap in stand_in.keys() & convicted.links.keys():
        if not everyone.routes.is_definite[gap]:
            del convicted.links[gap]
    for hole, echo in echoes.items():
        if (link := stand_in.get(hole, hole)) in convicted.links:
            convicted.echoes[link] = echo
    return convicted


def _hear(witnesses: Witnesses, layout: Layout, convicted: Convicted) -> Witnesses:
    """Convict switches, then links, and give the witnesses that they leave unexplained."""
    while True:
        guilty = try_links(witnesses, layout)
        culprit = try_switch(witnesses, layout, guilty)
        if culprit is None or len(convicted.switches) == _MOST_SWITCHES:
            convicted.links |= guilty.evidence_against(guilty.links)
            return witnesses.panel(guilty.link_of == NONE)
        switch, convicted.switches[switch] = culprit
        worse = worse_than_their_switch(witnesses, layout, guilty.links, switch)
        convicted.links |= guilty.evidence_against(worse)
        others = np.ones(witnesses.routes.size, bool)
        others[witnesses.maybe_through(switch)] = False
        witnesses = witnesses.panel(others)


def _hear_the_crippled(witnesses: Witnesses, layout: Layout, convicted: Convicted) -> Witnesses:
    """Convict links that cripple most of their flows. As many others may lose only an ACK there."""
    routes = witnesses.routes
    crippled = routes.counts >= _CRIPPLED_COUNT
    if crippled.any():
        crippled &= ~(routes.counts < _CRIPPLED_RATE * routes.segments)
    flows, of_them = witnesses.count(witnesses.admitted), witnesses.count(crippled)
    crippling = (of_them >= _CRIPPLING * flows) & (of_them >= _FEWEST_CRIPPLED)
    if not crippling.any():
        return witnesses
    panel = witnesses.panel(crippled)
    guilty = try_links(panel, layout)
    if not len(guilty.links) or try_switch(panel, layout, guilty):
        return witnesses
    heavy = guilty.links[crippling[guilty.links]]
    convicted.links |= guilty.evidence_against(heavy)
    return witnesses.without(heavy)


def _hard_hit(witnesses: Witnesses) -> Witnesses:
    """Hear only the flows that retransmitted most. Each is still one witness."""
    counts = witnesses.routes.counts
    ordered = np.sort(np.append(counts[witnesses.admitted], 1))
    return witnesses.panel(counts > ordered[int((1 - _HARD_HIT) * len(ordered))])

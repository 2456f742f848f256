"""The order in which the default blame asks its questions."""

from dataclasses import dataclass, field

import numpy as np

from dropvote.analysis.arrays import NONE, Ints, Mask
from dropvote.analysis.blame.black_holes import lost_acks, stalled
from dropvote.analysis.blame.peers import Layout
from dropvote.analysis.blame.switches import try_switch, worse_than_their_switch
from dropvote.analysis.blame.trial import Guilty, try_links
from dropvote.analysis.blame.witnesses import Witnesses

_MOST_SWITCHES = 32  # in one epoch. The links of any more are blamed one by one.
_HARD_HIT = 0.15  # the share of unexplained flows, by retransmissions, that is heard again


@dataclass
class Convicted:
    """Links and switches with the evidence against them, and the flows that lost ACKs to each."""

    links: dict[int, float] = field(default_factory=dict)
    switches: dict[int, float] = field(default_factory=dict)
    echoes: dict[int, Mask] = field(default_factory=dict)

    def add(self, guilty: Guilty, only: Ints | None = None) -> None:
        kept = slice(None) if only is None else np.isin(guilty.links, only)
        self.links.update(
            zip(guilty.links[kept].tolist(), guilty.evidence[kept].tolist(), strict=True)
        )

    @property
    def link_numbers(self) -> Ints:
        return np.array(list(self.links), np.int64)


def convict(witnesses: Witnesses, layout: Layout) -> Convicted:
    first = _hear(witnesses, layout)
    echoes = lost_acks(witnesses, layout, first.link_numbers)
    if not echoes:
        return first
    # Flows that only lost ACKs bear false witness against their own paths.
    holes = np.array(list(echoes))
    misled = np.logical_or.reduce([*echoes.values(), witnesses.explained_by(holes)])
    second = _hear(witnesses.panel(~misled), layout)
    second.links |= {hole: first.links[hole] for hole in echoes}
    second.echoes = echoes
    return second


def _hear(witnesses: Witnesses, layout: Layout) -> Convicted:
    convicted = Convicted()
    while True:
        guilty = try_links(witnesses, layout)
        culprit = try_switch(witnesses, layout, guilty)
        if culprit is None or len(convicted.switches) == _MOST_SWITCHES:
            break
        switch, convicted.switches[switch] = culprit
        convicted.add(guilty, worse_than_their_switch(witnesses, layout, guilty.links, switch))
        others = np.ones(witnesses.routes.size, bool)
        others[witnesses.maybe_through(switch)] = False
        witnesses = witnesses.panel(others)
    convicted.add(guilty)

    # Where many flows retransmit for no fault of a link, the telling ones can be lost among them.
    for telling in (stalled, _hard_hit):
        witnesses = witnesses.panel(guilty.link_of == NONE)
        guilty = try_links(telling(witnesses), layout, ecmp_only=True)
        convicted.add(guilty)
    return convicted


def _hard_hit(witnesses: Witnesses) -> Witnesses:
    """Hear only the flows that retransmitted most. Each is still one witness."""
    counts = witnesses.routes.counts
    ordered = np.sort(np.append(counts[witnesses.admitted], 1))
    return witnesses.panel(counts > ordered[int((1 - _HARD_HIT) * len(ordered))])

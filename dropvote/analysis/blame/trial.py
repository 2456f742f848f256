"""The tests that a suspect must pass to be blamed: each rules out one innocent explanation."""

from typing import NamedTuple

import numpy as np

from dropvote.analysis.arrays import NONE, Floats, Ints, Mask, best, find, sums
from dropvote.analysis.blame.cover import find_suspects
from dropvote.analysis.blame.peers import Layout, Peers, odds
from dropvote.analysis.blame.significance import evidence, excess
from dropvote.analysis.blame.witnesses import Witnesses
from dropvote.analysis.fabric import link_keys

# Evidence needed beyond the log of the number of links that might have stood out by chance.
# With 6, chance alone gets a link blamed about once in a thousand epochs.
MARGIN = 6.0
_FAN_MARGIN = 5.2
_MOST_RELIEF = 3.5  # what the margins fall by in an epoch that has faults beyond doubt

# How far healthy links differ at the least, as the deviation of a log-normal factor.
SPREAD = 0.3
_HOST_SPREAD = 0.5

HOT_ODDS = 9.0  # one rack or pod may draw up to 90% of all traffic
_FEWEST_FLOWS = 2.5
_FEWEST_AT_A_HOST = 5.5  # as an epoch's only fault: no ECMP is there to tell it from a busy host

# Flows whose ACKs cross a lossy link retransmit too. For each flow that crosses it, there may be
# this many in the opposite fan, and this many on the opposite link.
_ECHO_IN_FAN = 1.5
_ECHO_ON_LINK = 0.15

_PASSES = 4


class Guilty(NamedTuple):
    links: Ints
    evidence: Floats
    link_of: Ints  # for each flow, the place in `links` of the link that explains it, or NONE


def try_links(witnesses: Witnesses, layout: Layout, admitted: Mask) -> Guilty:
    """Find the links to blame for the `admitted` flows."""
    none = np.empty(0, np.int64)
    guilty = Guilty(none, np.empty(0), np.full(len(admitted), NONE))
    for _ in range(_PASSES):
        # Once a link is known, it also explains flows with gaps, and fainter ones may show.
        known = guilty.links
        suspects = find_suspects(witnesses, layout, admitted & (guilty.link_of == NONE))
        guilty = _Trial(witnesses, layout, admitted, known).run(np.union1d(known, suspects))
        if np.array_equal(guilty.links, known):
            break
    return guilty


class _Trial:
    def __init__(self, witnesses: Witnesses, layout: Layout, admitted: Mask, known: Ints) -> None:
        self._witnesses, self._layout, self._routes = witnesses, layout, witnesses.routes
        self._admitted, self._known = admitted, known

    def run(self, suspects: Ints) -> Guilty:
        """Acquit suspects, whose flows then join the background, until all the rest pass."""
        while True:
            link_of, own = self._share_out(suspects)
            strength, passed = self._judge(suspects, link_of, own)
            if passed.all():
                return Guilty(suspects, strength, link_of)
            suspects = suspects[passed]

    def _share_out(self, suspects: Ints) -> tuple[Ints, Floats]:
        """Give each flow to one suspect, and count each suspect's witnesses.

        A flow that crosses several goes to the one that is worst by the flows that it alone has.
        """
        witnesses, routes = self._witnesses, self._routes
        absorbing = np.isin(suspects, self._known) & routes.is_definite[suspects]
        entries, place = witnesses.reach(suspects, absorbing)
        admitted = self._admitted[routes.flow[entries]]
        entries, place = entries[admitted], place[admitted]
        flow = routes.flow[entries]
        direct = (routes.link[entries] == suspects[place]) & (witnesses.weight[entries] > 0)
        alone = np.bincount(flow[direct], minlength=routes.size)[flow] == 1
        severity = sums(place, direct & alone, len(suspects)) / (
            self._layout.cable_loads[1, suspects] / self._layout.cable_loads[1].max()
        )
        # A link that is named outranks a gap that it fits.
        rank = np.log1p(severity) + 1000 * routes.is_definite[suspects]
        link_of = best(flow, place, rank[place] - 2000 * (~direct & ~absorbing[place]), routes.size)
        mine = direct & (link_of[flow] == place)
        return link_of, witnesses.independent(flow[mine], place[mine], len(suspects))

    def _judge(self, suspects: Ints, link_of: Ints, own: Floats) -> tuple[Floats, Mask]:
        layout = self._layout
        kinds, fans = layout.kinds, layout.fans
        kind, fan = kinds.of[suspects], fans.of[suspects]
        background = self._witnesses.count(self._admitted & (link_of == NONE))
        spread = self._spread(background)[kind]

        # Chance: is it worse than the links of its kind?
        others, share = _against(kinds, suspects, own, background)
        strength = evidence(own, others, share, spread)
        over_kind = strength - np.log(kinds.sizes[kind]) - MARGIN

        # A busy rack: is it worse than the links that ECMP loads alike, or are they all
        # worse than any traffic could make them?
        beside, share = _against(fans, suspects, own, background)
        elsewhere = np.maximum(kinds.sum(background)[kind] - fans.sum(background)[fan], 0)
        explained = fans.sum(self._witnesses.count(self._admitted & (link_of != NONE)))
        echo = _ECHO_IN_FAN * np.append(explained, 0)[layout.opposite_fan[fan]]
        too_hot = excess(np.maximum(own + beside - echo, 0), elsewhere, HOT_ODDS)
        over_fan = evidence(own, beside, share, spread) + too_hot - _FAN_MARGIN
        over_fan -= np.log(np.maximum(fans.sizes[fan], 1))
        alone = fans.sizes[fan] <= self._routes.is_definite[suspects]
        surplus = np.where(alone, over_kind, np.minimum(over_kind, over_fan))

        possible = (own >= _FEWEST_FLOWS) & ~self._is_echo(suspects, own)
        certain = possible & (surplus >= 0)
        certain &= ~layout.is_host_link[suspects] | (own >= _FEWEST_AT_A_HOST)
        if not certain.any():
            return strength, certain
        # Each fault beyond doubt makes another less of a surprise.
        relief = min(np.log1p(8 * certain.sum()), _MOST_RELIEF)
        return strength, possible & (surplus >= -relief)

    def _spread(self, background: Floats) -> Floats:
        """Measure how unevenly the unexplained flows fall within fans, for each kind of link."""
        kinds, fans = self._layout.kinds, self._layout.fans
        in_fan = fans.sum(background)[fans.of]
        part = background / np.maximum(in_fan, 1e-9)  # so that each fan is counted once
        by_chance = kinds.sum(part * in_fan * (in_fan - 1) / np.maximum(fans.sizes[fans.of], 1))
        together = kinds.sum(background * (background - 1))
        by_chance = np.maximum(by_chance, 0)
        beyond_chance = np.maximum(together - by_chance - 3 * np.sqrt(2 * by_chance) - 2, 0)
        least = np.where(kinds.sum(self._layout.is_host_link) > 0, _HOST_SPREAD, SPREAD)
        return np.maximum(np.sqrt(np.log1p(beyond_chance / (by_chance + 1))), least)

    def _is_echo(self, suspects: Ints, own: Floats) -> Mask:
        routes = self._routes
        opposites = link_keys(routes.targets[suspects], routes.sources[suspects])
        opposite = find(routes.keys[suspects], opposites)
        return own <= _ECHO_ON_LINK * np.append(own, 0)[opposite]


def _against(
    peers: Peers, suspects: Ints, own: Floats, background: Floats
) -> tuple[Floats, Floats]:
    """Give the flows on each suspect's peers, and its traffic over theirs.

    Other suspects are no measure of health, and are left out. But where most of a set is
    suspected, that may be what the set is like: they then count, as no worse than this one.
    """
    sets, loads = peers.of[suspects], peers.loads[:, suspects]
    totals, suspected = peers.totals[:, sets], peers.load_of(suspects)[:, sets]
    most = suspected[1] > 0.501 * totals[1]
    theirs = sums(sets, own, len(peers.keys))[sets] - own
    theirs = np.minimum(theirs, own * (suspected[1] - loads[1]) / loads[1])
    others = peers.sum(background)[sets] + most * theirs
    return others, odds(loads, totals - np.where(most, loads, suspected))

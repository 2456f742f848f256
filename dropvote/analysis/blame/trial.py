"""The tests that a suspect must pass to be blamed: each rules out one innocent explanation."""

from typing import NamedTuple

import numpy as np

from dropvote.analysis.arrays import NONE, Floats, Ints, Mask, best, distinct, find, sums
from dropvote.analysis.blame.cover import FEWEST_FLOWS, find_suspects
from dropvote.analysis.blame.peers import Layout, Peers, odds
from dropvote.analysis.blame.significance import evidence, excess
from dropvote.analysis.blame.witnesses import Witnesses
from dropvote.analysis.fabric import link_keys

# Evidence needed beyond the log of the number of links that might have stood out by chance.
# With 6, chance alone gets a link blamed about once in a thousand epochs.
MARGIN = 6.0
_FAN_MARGIN = 5.2
_MOST_RELIEF = 3.5  # what the margins fall by in an epoch that has faults beyond doubt

# How far healthy links differ, as the deviation of a log-normal factor.
SPREAD = 0.25
_LEAST_HOST_SPREAD = 0.5

HOT_ODDS = 9.0  # one rack or pod may draw up to 90% of all traffic
_FEWEST_AT_A_HOST = 5.5  # as an epoch's only fault: no ECMP is there to tell it from a busy host

# Flows whose ACKs cross a lossy link retransmit too. For each flow that crosses it, there may be
# this many in the opposite fan, and this many on the opposite link of a host.
_ECHO_IN_FAN = 1.5
_ECHO_AT_A_HOST = 0.2

_PASSES = 4


class Guilty(NamedTuple):
    links: Ints
    evidence: Floats
    link_of: Ints  # for each flow, the place in `links` of the link that explains it, or NONE


def try_links(witnesses: Witnesses, layout: Layout, ecmp_only: bool = False) -> Guilty:
    """Find the links to blame.

    With `ecmp_only`, a link must be worse than others that ECMP could have chosen in its place.
    That holds up even for witnesses who were picked in a way that favours some hosts.
    """
    guilty = Guilty(np.empty(0, np.int64), np.empty(0), np.full(witnesses.routes.size, NONE))
    tried = guilty.links
    for _ in range(_PASSES):
        # Once a link is known, it also explains flows with gaps, and fainter ones may show.
        suspects = find_suspects(witnesses, layout, guilty.link_of == NONE)
        suspects = distinct(np.append(guilty.links, suspects))
        if not len(suspects) or (np.array_equal(suspects, tried) and not witnesses.routes.guises):
            break
        known, tried = guilty.links, suspects
        guilty = _Trial(witnesses, layout, known, ecmp_only).run(suspects)
        if np.array_equal(guilty.links, known):
            break
    return guilty


class _Trial:
    def __init__(self, witnesses: Witnesses, layout: Layout, known: Ints, ecmp_only: bool) -> None:
        self._witnesses, self._layout, self._routes = witnesses, layout, witnesses.routes
        self._known, self._ecmp_only = known, ecmp_only

    def run(self, suspects: Ints) -> Guilty:
        """Acquit suspects, whose flows then join the background, until all the rest pass."""
        while len(suspects):
            link_of, own = self._share_out(suspects)
            strength, passed = self._judge(suspects, link_of, own)
            if passed.all():
                return Guilty(suspects, strength, link_of)
            suspects = suspects[passed]
        return Guilty(suspects, np.empty(0), np.full(self._routes.size, NONE))

    def _share_out(self, suspects: Ints) -> tuple[Ints, Floats]:
        """Give each flow to one suspect, and count each suspect's witnesses.

        A flow that crosses several goes to the one that is worst by the flows that it alone has,
        but to a link that is named before any with a silent end.
        """
        witnesses, routes = self._witnesses, self._routes
        definite = routes.is_definite[suspects]
        entries, place = witnesses.reach(suspects, definite & np.isin(suspects, self._known))
        admitted = witnesses.admitted[routes.flow[entries]]
        entries, place = entries[admitted], place[admitted]
        flow = routes.flow[entries]
        direct = (routes.link[entries] == suspects[place]) & (witnesses.weight[entries] > 0)
        alone = np.bincount(flow[direct], minlength=routes.size)[flow] == 1
        severity = sums(place, direct & alone, len(suspects)) / self._layout.loads[1, suspects]
        rank = severity / (severity.max() + 1) + 4 * definite
        link_of = best(flow, place, rank[place] + 2 * direct, routes.size)
        mine = direct & (link_of[flow] == place)
        return link_of, witnesses.independent(flow[mine], place[mine], len(suspects))

    def _judge(self, suspects: Ints, link_of: Ints, own: Floats) -> tuple[Floats, Mask]:
        """Give the evidence against each suspect, and whether it is enough."""
        layout = self._layout
        kinds, fans = layout.kinds, layout.fans
        at_host = layout.is_host_link[suspects]
        background = self._witnesses.count(link_of == NONE)
        spread = np.full(len(suspects), SPREAD)
        if at_host.any():
            spread[at_host] = self._host_spread(background)[kinds.of[suspects[at_host]]]

        # Chance: is it worse than the links of its kind?
        others, share = _against(kinds, suspects, own, background)
        strength = evidence(own, others, share, spread)
        surplus = strength - np.log(kinds.sizes[kinds.of[suspects]]) - MARGIN

        # A busy rack: is it worse than the links that carry the same rack's traffic?
        beside, share = _against(fans, suspects, own, background)
        size = fans.sizes[fans.of[suspects]]
        over_fan = evidence(own, beside, share, spread) - np.log(np.maximum(size, 1)) - _FAN_MARGIN
        has_fan = size > self._routes.is_definite[suspects]
        possible = (own >= FEWEST_FLOWS) & ~(at_host & self._is_echo(suspects, own))
        if self._ecmp_only:
            possible &= ~at_host & (has_fan | self._witnesses.is_dead_end[suspects])
        else:
            over_fan += self._too_hot(suspects, own + beside, link_of, background)
        surplus = np.where(has_fan, np.minimum(surplus, over_fan), surplus)

        certain = possible & (surplus >= 0) & (~at_host | (own >= _FEWEST_AT_A_HOST))
        if not certain.any():
            return strength, certain
        # Each fault beyond doubt makes another less of a surprise.
        relief = min(np.log1p(8 * certain.sum()), _MOST_RELIEF)
        return strength, possible & (surplus >= -relief)

    def _too_hot(self, suspects: Ints, in_fan: Floats, link_of: Ints, background: Floats) -> Floats:
        """Give the evidence that a suspect's whole fan has more flows than traffic accounts for."""
        layout = self._layout
        kinds, fans = layout.kinds, layout.fans
        fan = fans.of[suspects]
        elsewhere = kinds.sum(background)[kinds.of[suspects]] - fans.sum(background)[fan]
        explained = np.append(fans.sum(self._witnesses.count(link_of != NONE)), 0)
        echo = _ECHO_IN_FAN * explained[layout.opposite_fan[fan]]
        return excess(np.maximum(in_fan - echo, 0), np.maximum(elsewhere, 0), HOT_ODDS)

    def _host_spread(self, background: Floats) -> Floats:
        """Measure how unevenly unexplained flows fall on the hosts of a rack, for each kind.

        It compares how often two of them share a link with how often chance would have it.
        """
        kinds, fans = self._layout.kinds, self._layout.fans
        in_fan = fans.sum(background)[fans.of]
        sizes = np.maximum(fans.sizes[fans.of], 1)
        by_chance = kinds.sum(background * np.maximum(in_fan - 1, 0) / sizes)
        together = kinds.sum(background * np.maximum(background - 1, 0))
        beyond_chance = np.maximum(together - by_chance - 3 * np.sqrt(2 * by_chance) - 4, 0)
        spread: Floats = np.sqrt(np.log1p(beyond_chance / (by_chance + 1)))
        return np.maximum(spread, _LEAST_HOST_SPREAD)

    def _is_echo(self, suspects: Ints, own: Floats) -> Mask:
        routes = self._routes
        opposites = link_keys(routes.targets[suspects], routes.sources[suspects])
        opposite: Floats = np.append(own, 0)[find(routes.keys[suspects], opposites)]
        return own <= _ECHO_AT_A_HOST * opposite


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

"""The tests that a suspect must pass to be blamed: each rules out one innocent explanation."""

from typing import NamedTuple

import numpy as np

from dropvote.analysis.arrays import NONE, Floats, Ints, Mask, best, distinct, find, sums
from dropvote.analysis.blame.busy import beyond_a_busy_host, beyond_a_busy_rack
from dropvote.analysis.blame.cover import FEWEST_FLOWS, find_suspects
from dropvote.analysis.blame.peers import EVEN, Layout, Peers, odds
from dropvote.analysis.blame.significance import evidence
from dropvote.analysis.blame.witnesses import Witnesses
from dropvote.analysis.paths.fabric import link_keys

# Evidence needed beyond the log of the number of links that might have stood out by chance.
# With 6, chance alone gets a link blamed about once in a thousand epochs.
MARGIN = 6.0
_FAN_MARGIN = 5.2
_DEAD_END_CREDIT = 2.0  # a busy rack is a poor excuse for traces that stop
_HOST_MARGIN = 6.0  # against a busy host, whatever the number of hosts
_MOST_RELIEF = 3.5  # what the margins fall by in an epoch that has faults beyond doubt
_SEVERAL = 3  # such faults, before three flows can be enough for another

# How far healthy links differ, as the deviation of a log-normal factor.
SPREAD = 0.25
_ROUGH_SPREAD = 0.5

# Flows whose ACKs cross a host's lossy link retransmit too: up to this many for each flow on it.
_ECHO_AT_A_HOST = 0.2

UNSEEN = 0.1  # about the chance that a flow crossed a given link that fits its trace's gap
_CONTRAST = 1.6  # times the flows of the others in its fan, below which a link looks plain
_LEAST_LEFT = 0.1  # of traffic, that suspects are taken to leave uncovered
_NAMED_FIRST = 1000  # more than any difference between the logs of two severities
_PASSES = 4


class Guilty(NamedTuple):
    links: Ints
    evidence: Floats
    link_of: Ints  # for each flow, the place in `links` of the link that explains it, or NONE

    def evidence_against(self, links: Ints) -> dict[int, float]:
        return dict(
            zip(links.tolist(), self.evidence[find(self.links, links)].tolist(), strict=True)
        )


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
        if not len(suspects) or (
            np.array_equal(suspects, tried) and not witnesses.routes.aliases_of
        ):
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
        self._all_flows = witnesses.count(witnesses.admitted)

    def run(self, suspects: Ints) -> Guilty:
        """Acquit suspects, whose flows then join the background, until all the rest pass."""
        while len(suspects):
            link_of, counted = self._share_out(suspects)
            strength, enough, beyond_chance = self._judge(suspects, link_of, counted)
            if enough.all():
                return Guilty(suspects, strength, link_of)
            # Some suspects fail only because others hold their flows or crowd their fan. So hosts'
            # links go first, then those that chance explains, and gaps last.
            turn = np.select(
                [self._layout.is_host_link[suspects], ~self._routes.is_definite[suspects]],
                [0, 3],
                1 + beyond_chance,
            )
            suspects = suspects[enough | (turn > turn[~enough].min())]
        return Guilty(suspects, np.empty(0), np.full(self._routes.size, NONE))

    def _share_out(self, suspects: Ints) -> tuple[Ints, Ints]:
        """Give each flow to one suspect, and list the flows that count against theirs.

        A flow that crosses several goes to the one that is worst by the flows that it alone has,
        but to a link that is named before any with a silent end. A host's link may only seem
        the worst for being busy, so it must be convicted on the flows that it alone has.
        """
        witnesses, routes = self._witnesses, self._routes
        definite = routes.is_definite[suspects]
        entries, place = witnesses.reach(suspects, definite & np.isin(suspects, self._known))
        admitted = witnesses.admitted[routes.flow[entries]]
        entries, place = entries[admitted], place[admitted]
        flow = routes.flow[entries]
        direct = (routes.link[entries] == suspects[place]) & (witnesses.weight[entries] > 0)
        claims = np.bincount(flow[direct | definite[place]], minlength=routes.size)
        alone = claims[flow] == 1
        severity = sums(place, direct & alone, len(suspects)) + 0.1
        severity /= self._layout.loads[EVEN, suspects]
        rank = (
            np.log(severity[place] * np.where(direct, 1, UNSEEN)) + _NAMED_FIRST * definite[place]
        )
        link_of = best(flow, place, rank, routes.size)
        mine = direct & (link_of[flow] == place)
        mine &= alone | ~self._layout.is_host_link[suspects[place]]
        return link_of, flow[mine]

    def _judge(self, suspects: Ints, link_of: Ints, counted: Ints) -> tuple[Floats, Mask, Mask]:
        """Give the evidence against each, whether it is enough, and whether it rules out chance."""
        witnesses, layout = self._witnesses, self._layout
        kinds, fans = layout.kinds, layout.fans
        at_host, definite = layout.is_host_link[suspects], self._routes.is_definite[suspects]
        own = witnesses.independent(counted, link_of[counted], len(suspects))
        background = witnesses.count(link_of == NONE)
        spread = np.where(layout.is_rough[suspects], _ROUGH_SPREAD, SPREAD)

        # Chance: is it worse than the links of its kind?
        others, share = _against(kinds, suspects, definite, own, background)
        share /= _left_by_others(kinds, suspects[definite])[kinds.of[suspects]]
        strength = evidence(own, others, share, spread)
        surplus = over_kind = strength - np.log(kinds.sizes[kinds.of[suspects]]) - MARGIN
        possible = own >= FEWEST_FLOWS
        if at_host.any():
            contest = own, others, share
            busy = beyond_a_busy_host(witnesses, layout, suspects, link_of, counted, contest)
            surplus = np.where(at_host, np.minimum(surplus, busy - _HOST_MARGIN), surplus)
            possible &= ~(at_host & self._is_echo(suspects, own))

        # A busy rack: is it worse than the links that carry the same rack's traffic?
        beside, share = _against(fans, suspects, definite, own, background)
        size = fans.sizes[fans.of[suspects]]
        over_fan = evidence(own, beside, share, spread) - np.log(np.maximum(size, 1)) - _FAN_MARGIN
        has_fan = size > definite
        if self._ecmp_only:
            # Traces that stop before a choice of links have no named link to be set against.
            dead_end = witnesses.is_dead_end[suspects]
            possible &= (has_fan & ~at_host) | dead_end
            has_fan &= definite | ~dead_end
            over_fan += _DEAD_END_CREDIT * dead_end
        else:
            over_fan += beyond_a_busy_rack(witnesses, layout, suspects, own + beside, link_of)
        surplus = np.where(has_fan, np.minimum(surplus, over_fan), surplus)

        possible &= ~self._merely_cover_the_traffic(suspects)

        # Each fault beyond doubt makes another less of a surprise.
        certain = np.count_nonzero(possible & (surplus >= 0))
        relief = min(np.log1p(8 * certain), _MOST_RELIEF)
        if certain < _SEVERAL:
            possible &= own >= FEWEST_FLOWS + 1
        return strength, possible & (surplus >= -relief), over_kind >= -relief

    def _merely_cover_the_traffic(self, suspects: Ints) -> Mask:
        """Mark the suspects that look bad only because others took the flows of their fans.

        Where all traffic keeps to one part of the fabric, enough of its links explain every flow.
        Most of those have no more flows than the rest of their fan, as real faults would.
        """
        fans = self._layout.fans
        flows, fan = self._all_flows[suspects], fans.of[suspects]
        beside = (fans.sum(self._all_flows)[fan] - flows) / np.maximum(fans.sizes[fan] - 1, 1)
        plain: Mask = flows < _CONTRAST * beside
        return plain & (int(plain.sum()) >= max(len(suspects) / 2, 3))

    def _is_echo(self, suspects: Ints, own: Floats) -> Mask:
        routes = self._routes
        opposites = link_keys(routes.targets[suspects], routes.sources[suspects])
        opposite: Floats = np.append(own, 0)[find(routes.keys[suspects], opposites)]
        return own <= _ECHO_AT_A_HOST * opposite


def _left_by_others(kinds: Peers, suspects: Ints) -> Floats:
    """Give the share of each kind's traffic that crosses no suspect of another kind.

    Only that can show as background. Enough suspects would otherwise leave none, and then each
    would look guilty.
    """
    left: Floats = np.maximum(1 - kinds.load_of(suspects)[EVEN] / kinds.totals[EVEN], _LEAST_LEFT)
    return (float(left.prod()) / left).clip(min=_LEAST_LEFT)


def _against(
    peers: Peers, suspects: Ints, definite: Mask, own: Floats, background: Floats
) -> tuple[Floats, Floats]:
    """Give the flows on each suspect's peers, and its traffic over theirs.

    Other suspects are no measure of health, and are left out. But where most of a set is
    suspected, that may be what the set is like: they then count, as no worse than this one.
    """
    sets, loads = peers.of[suspects], peers.loads[:, suspects]
    totals, suspected = peers.totals[:, sets], peers.load_of(suspects[definite])[:, sets]
    most = suspected[EVEN] > 0.501 * totals[EVEN]
    fellows = suspected - loads * definite
    theirs = sums(sets, own * definite, len(peers.keys))[sets] - own * definite
    theirs = np.minimum(theirs, own * fellows[EVEN] / loads[EVEN])
    others = peers.sum(background)[sets] + most * theirs
    left = totals - fellows * ~most
    # A link with a silent end takes its traffic from named ones, and is taken to leave them some.
    return others, odds(loads, np.maximum(left - loads, left / 3 * ~definite))

"""The search for suspects. It is generous, since each is then tried with the others in view."""

import numpy as np

from dropvote.analysis.arrays import Floats, Ints, Mask, best, sums
from dropvote.analysis.blame.peers import Layout, Peers, odds
from dropvote.analysis.blame.significance import excess
from dropvote.analysis.blame.witnesses import GAPS_PER_SIGHTING, Witnesses

FEWEST_FLOWS = 2.5
_MARGIN = 1.5  # evidence beyond the log of the number of links of a kind
_LEEWAY = 1.5  # times its share, which a link may have if its traffic is only roughly known
_MAJORITY = 0.75  # of a link's flows, which must have no better suspect
_DEAD_END_BONUS = 1.25  # settles it when the flows that stop at a link all share an earlier one


def find_suspects(witnesses: Witnesses, layout: Layout, unexplained: Mask) -> Ints:
    """Take the links that stand out and set their flows aside, until none stands out.

    A round takes every link that is its own flows' best suspect, so the rounds stay few however
    many links have failed.
    """
    routes, kinds, fans = witnesses.routes, layout.kinds, layout.fans
    entries = np.flatnonzero(unexplained[routes.flow] & (witnesses.weight > 0))
    unexplained = unexplained.copy()
    suspects = [np.empty(0, np.int64)]
    while len(entries):
        flow, link, weight = routes.flow[entries], routes.link[entries], witnesses.weight[entries]
        counts = sums(link, weight, routes.link_count)
        links = np.flatnonzero(counts >= FEWEST_FLOWS)
        own = counts[links]
        # A link that loses probes has many of its flows behind a gap.
        imputed = _with_gaps_shared_out(counts, routes.is_definite, layout.sides_out)
        others, share = _peers_of(links, imputed, kinds)
        allowed = share * np.where(layout.is_rough[links], _LEEWAY, 1)
        stands_out = excess(own, others, allowed) >= np.log(kinds.sizes[kinds.of[links]]) + _MARGIN

        beside, fan_share = _peers_of(links, imputed, fans)
        has_fan = fans.sizes[fans.of[links]] > 1
        expected = np.maximum((others + 0.5) * share, has_fan * beside * np.minimum(fan_share, 1))
        most = np.maximum(own, imputed[links])
        score = most * np.log1p(most / expected)
        score *= np.where(witnesses.is_dead_end[links], _DEAD_END_BONUS, 1)
        scores = np.zeros(routes.link_count)
        scores[links] = score * stands_out

        contested = scores[link] > 0
        flow, link, weight = flow[contested], link[contested], weight[contested]
        chosen = best(flow, link, scores[link], routes.size)[flow] == link
        support = sums(link, weight * chosen, routes.link_count)
        taken = np.flatnonzero((support >= _MAJORITY * counts) & (scores > 0))
        if not len(taken):
            break
        suspects.append(taken)
        unexplained[routes.flow[routes.by_link.of_all(taken)]] = False
        entries = entries[unexplained[routes.flow[entries]]]
    return np.concatenate(suspects)


def _with_gaps_shared_out(counts: Floats, definite: Mask, sides: Peers) -> Floats:
    """Move the flows that left a switch by an unknown link to those that others took."""
    if definite.all():
        return counts
    named, whole = sides.sum(counts * definite)[sides.of], sides.sum(counts)[sides.of]
    enough = named * GAPS_PER_SIGHTING > whole
    return np.where(enough, counts * definite * whole / np.maximum(named, 1e-9), counts)


def _peers_of(links: Ints, counts: Floats, peers: Peers) -> tuple[Floats, Floats]:
    """Give the flows on each link's peers, and the link's traffic over theirs."""
    sets, loads = peers.of[links], peers.loads[:, links]
    others = np.maximum(peers.sum(counts)[sets] - counts[links], 0)
    return others, odds(loads, peers.totals[:, sets] - loads)

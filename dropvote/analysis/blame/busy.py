"""The evidence against the commonest innocent explanation: that a host or a rack is just busy.

Only flows that retransmit are seen, so more traffic looks much like more loss.
"""

import numpy as np

from dropvote.analysis.arrays import NONE, Floats, Ints, sums
from dropvote.analysis.blame.peers import MEASURED, Layout, odds
from dropvote.analysis.blame.significance import excess
from dropvote.analysis.blame.witnesses import Witnesses

HOT_ODDS = 9.0  # one rack or pod may draw up to 90% of all traffic
_ALL_TRAFFIC = 1e9
_HOT_SENDERS = 10.0  # or up to this many times its share by heartbeats, on the way up
_HOT_HOST = 50.0  # one host may draw this many times its share,
_HOT_HOST_ODDS = 0.5  # up to a third of all traffic
_HARDLY_ANY = 0.02  # a share of flows left unexplained, too small to show other traffic
_SLACK = 1.3  # times its fair traffic, which an ordinary host may have
_CONTRADICTION = 6.0  # the evidence at which flows' counts overrule the assumed traffic

# Flows whose ACKs cross a lossy link retransmit too: up to this many in the opposite fan, for
# each flow in this one.
_ECHO = 1.5


def beyond_a_busy_rack(
    witnesses: Witnesses, layout: Layout, links: Ints, in_fan: Floats, link_of: Ints
) -> Floats:
    """Give the evidence that each link's whole fan, with `in_fan` flows, is more than busy."""
    kinds, fans = layout.kinds, layout.fans
    kind, fan = kinds.of[links], fans.of[links]
    flows = witnesses.count(witnesses.admitted)
    elsewhere = np.maximum(kinds.sum(flows)[kind] - fans.sum(flows)[fan], 0)
    explained = fans.sum(witnesses.count_all(~witnesses.admitted | (link_of != NONE)))
    echo = _ECHO * np.append(explained, 0)[layout.opposite_fan[fan]]
    share = odds(fans.totals[:, fan], kinds.totals[:, kind] - fans.totals[:, fan])
    # With no flow seen anywhere else, nothing says that there is traffic anywhere else.
    unmeasured = np.where(elsewhere >= 1, HOT_ODDS, _ALL_TRAFFIC)
    hottest = np.where(layout.is_measured[links] & (share < 1), _HOT_SENDERS * share, unmeasured)
    return excess(np.maximum(in_fan - echo, 0), elsewhere, hottest)


def beyond_a_busy_host(
    witnesses: Witnesses,
    layout: Layout,
    links: Ints,
    link_of: Ints,
    counted: Ints,
    contest: tuple[Floats, Floats, Floats],
) -> Floats:
    """Give the evidence that each link is worse than the link of a busy host would be.

    `contest` is its flows, its peers' flows, and the odds between their traffic. No ECMP helps
    here, but counts do: on a lossy link more flows lose a second segment, and on a busy one no
    more do than anywhere.
    """
    routes, (own, others, share) = witnesses.routes, contest
    flows = np.append(counted, np.flatnonzero(witnesses.admitted & (link_of == NONE)))
    group, groups = link_of[flows] + 1, len(links) + 1  # the background is group 0
    seen = np.bincount(group, minlength=groups)
    again = sums(group, routes.counts[flows] > 1, groups)
    usual = (again[0] + 1) / (seen[0] + 4)
    once, again = seen[1:] - again[1:], again[1:]
    repeats = excess(again, once, usual / (1 - usual))

    hottest = np.maximum(np.minimum(_HOT_HOST * share, _HOT_HOST_ODDS), 2 * share)
    busy = np.full(len(links), seen[0] < _HARDLY_ANY * seen.sum())
    if layout.has_heartbeats:
        # What the counts would be if the link had its fair traffic, and so were as lossy as that.
        segments = routes.segments[flows]
        given = segments > 0
        length = sums(group[given], segments[given], groups) / (sums(group, given, groups) + 1e-9)
        drops = np.clip(
            own / np.maximum(_SLACK * layout.loads[MEASURED, links], 1) * length[1:], 1e-9, 30
        )
        single = drops / np.expm1(drops)  # the chance that a flow that lost any lost just one
        too_few = excess(once, again, single / (1 - single)) >= _CONTRADICTION
        too_few &= layout.is_listed[links] & ~layout.is_measured[links]
        hottest[too_few], busy[too_few] = HOT_ODDS, True
    # A few servers may share nearly all the traffic, and each is then measured by the others.
    kind = layout.kinds.of[links]
    fellows = sums(kind, own, 0)[kind] - own
    return excess(own, others + busy * fellows, hottest) + repeats

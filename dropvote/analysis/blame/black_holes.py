"""The hypothesis that a link drops everything. TCP then sends too little to count, but traces stop.

Of the stuck flows' traces that reach such a link, the share HOLE_STOPS end there. On a healthy link
traces end as often as they do elsewhere. The likelihood ratio is that of the two binomials.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dropvote.analysis.blame import constants as c
from dropvote.analysis.blame.epoch import Epoch
from dropvote.analysis.paths.fabric import link_keys
from dropvote.arrays import Ints, Mask, distinct, sums

_MOST_JUDGED = 64  # links in a round, of those at which the most traces stop


@dataclass
class BlackHole:
    link: int
    evidence: float
    stopped: Ints  # the flows whose traces end at it
    passed: float  # those that show it to be open
    flows: Ints  # all that may have crossed it
    returning: Ints  # stuck flows whose ACKs it may be dropping


def find_black_holes(epoch: Epoch, bar: float, is_known: Callable[[int], bool]) -> list[BlackHole]:
    """Take the likeliest hole, set aside what it explains, and so on.

    A link that `is_known` as a hole needs only one flow that is still stuck in it.
    """
    seen, routes, layout = epoch.seen, epoch.routes, epoch.layout
    flow, link = routes.flow, routes.link
    stuck = seen.stalled | (seen.lost > 1)
    if not (seen.stalled.any() or stuck[flow[routes.stopped]].any()):
        return []
    # A trace toward a rack that never answers always stops short, and says nothing.
    walks, answering = routes.walks, np.zeros(routes.size, bool)
    answering[walks.flows] = routes.answers[walks.nodes[walks.starts + walks.lengths - 2]] > 0
    ends = routes.stopped & answering[flow]
    # No receiver answers a probe, so on the last link only the flow can show the hole.
    last = layout.to_host[link] & routes.complete[flow]
    stops = (ends & stuck[flow]) | (last & seen.stalled[flow])
    holes: list[BlackHole] = []
    heard = seen.traced.copy()
    while (live := stops & heard[flow]).any():
        count = np.bincount(link[live], minlength=routes.link_count)
        first = np.full(routes.link_count, np.inf)
        np.minimum.at(first, link[live], seen.times[flow[live]])
        # A sample's path may be minutes old, and a flow may have crossed before the hole opened.
        fresh = (seen.resent[flow] > 0) & (seen.times[flow] >= first[link])
        crossed = ~routes.stopped & ~routes.unreached & fresh
        unharmed = (ends | last) & (seen.lost[flow] == 0)
        against = (crossed | unharmed) & ~stops & heard[flow]
        passed = sums(link, against, routes.link_count)
        links = np.flatnonzero(count > passed)
        judged = []
        for at in links[np.argsort(-count[links], kind="stable")[:_MOST_JUDGED]].tolist():
            entries = routes.by_link.of(at)
            stopped = flow[entries[live[entries]]]
            known = bool(seen.stalled[stopped].any()) and is_known(at)
            pairs = len(distinct(link_keys(routes.senders[stopped], routes.receivers[stopped])))
            if known or pairs >= c.FEWEST_FLOWS:
                hole = _judge(epoch, at, stopped, float(passed[at]), heard, ends)
                judged += [hole] * (hole.evidence > (0 if known else bar))
        if not judged:
            break
        # A hole stops some traces of the flows that run the other way, but fewer, and not all.
        hole = max(
            judged, key=lambda h: (is_known(h.link), len(h.stopped) - 2 * h.passed, h.evidence)
        )
        holes.append(hole)
        heard[hole.flows] = heard[hole.returning] = False
    return holes


def _judge(
    epoch: Epoch, link: int, stopped: Ints, passed: float, heard: Mask, ends: Mask
) -> BlackHole:
    seen, routes, layout = epoch.seen, epoch.routes, epoch.layout
    back = layout.returning_over(link) & heard
    elsewhere = heard & ~back
    elsewhere[stopped] = False
    if layout.to_host[link]:
        usual = (seen.stalled[elsewhere].sum() + 0.5) / (elsewhere.sum() + 1)
    else:
        counted = elsewhere[routes.flow]
        siblings = counted & (layout.fan == layout.fan[link])[routes.link] & ~routes.unreached
        usual = max(
            ((ends & counted).sum() + 0.5) / (elsewhere.sum() + 1),
            (ends & siblings).sum() / (siblings.sum() + 1),  # a switch may limit its replies
        )
    # A link that loses much loses probes too, so its flows' traces stop more often than others.
    losing = elsewhere & (seen.lost > 1) & ~seen.stalled
    strays = max(usual, (losing & ~routes.complete).sum() / (losing.sum() + c.PRIOR_FLOWS))
    chances = np.minimum(np.where(seen.stalled[stopped], usual, strays), c.HOLE_STOPS)
    evidence = np.log(c.HOLE_STOPS / chances).sum()
    evidence += passed * np.log((1 - c.HOLE_STOPS) / (1 - chances.min()))
    # In the epoch that a hole opens in, its flows have sent too much to look stalled.
    opening = seen.stalled[stopped].mean() < 0.5
    returning = back & (seen.stalled | ((seen.lost > 1) & (opening | ~routes.complete)))
    flows = epoch.flows_over(layout.aliases(link))
    return BlackHole(link, float(evidence), stopped, passed, flows, np.flatnonzero(returning))

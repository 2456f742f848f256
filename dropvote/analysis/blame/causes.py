"""Why a link loses packets: a fault, a full queue, or ACKs that die on the way back."""

import numpy as np

from dropvote.analysis.arrays import NONE, Mask
from dropvote.analysis.blame import constants as c
from dropvote.analysis.blame.hypotheses import Epoch, Suspect
from dropvote.analysis.blame.observations import Observations


def queued_flows(seen: Observations, unexplained: Mask) -> Mask:
    """Mark the flows that waited far longer than the epoch's others.

    Delayed ACKs and busy receivers raise every RTT by more than most queues do, so no fixed time
    would serve. With too few others to go by, a flow's own least RTT stands in.
    """
    delays = seen.delay[unexplained & ~np.isnan(seen.delay) & ~seen.stalled]
    if len(delays) * (1 - c.USUAL_DELAY) < 0.5:
        return seen.delay > c.LONGER * np.maximum(seen.least_rtt, c.LEAST_QUEUE)
    middle, high = np.quantile(delays, [0.5, c.USUAL_DELAY])
    return seen.delay > float(max(high, c.LONGER * middle))


def is_congested(epoch: Epoch, suspect: Suspect, queued: Mask) -> bool:
    """Weigh the delay of a link's lossy flows, and the shape of their loss, for a full queue.

    A queue delays most of the flows that it drops from, and drops from them unevenly. The first
    release's agents give no delay. Then only uneven loss into a host, where queues overflow and
    receivers are slow, is excused.
    """
    seen = epoch.seen
    flows = suspect.flows[seen.lossy[suspect.flows]]
    timed = flows[~np.isnan(seen.delay[flows])]
    if suspect.link == NONE:
        return False
    if len(timed) < len(flows) / 2:
        return bool(epoch.layout.to_host[suspect.link]) and suspect.unevenness > 0
    late, usual = queued[timed].sum(), 1 - c.USUAL_DELAY
    delay = late * np.log(c.QUEUED_SHARE / usual)
    delay += (len(timed) - late) * np.log((1 - c.QUEUED_SHARE) / (1 - usual))
    return bool(delay + np.clip(suspect.unevenness, -c.UNEVEN_COST, c.UNEVEN_COST) > 0)


def echoes(epoch: Epoch, suspects: list[Suspect]) -> dict[int, int]:
    """Map each suspect that only shows another's lost ACKs to that other, by their places."""
    layout, lossy = epoch.layout, epoch.seen.lossy
    rates = np.array([suspect.rate for suspect in suspects])
    found: dict[int, int] = {}
    for worse in np.argsort(-rates, kind="stable").tolist():
        link = suspects[worse].link
        if link == NONE or worse in found:
            continue
        # The ACKs of a flow cross this link if ECMP picks it, and not another of its kind.
        ways = layout.ways_back(link)
        slight = np.flatnonzero(rates * ways <= c.ACK_ECHO * rates[worse]).tolist()
        returning = layout.returning_over(link) if slight else lossy
        for place in slight:
            flows = suspects[place].flows
            if returning[flows[lossy[flows]]].mean() > c.BROAD:
                found.setdefault(place, worse)
    return found

"""Whether flows that lost several segments, and are not known to be stuck, met a total loss.

Both tests are against steady loss. Each gives the flows' gains, and what speaks against them.
"""

import numpy as np
from scipy.special import gammaln

from dropvote.analysis.blame import constants as c
from dropvote.analysis.blame.stalls.symptoms import Stalls
from dropvote.arrays import Floats, Ints


def at_one_instant(stalls: Stalls, flows: Ints) -> tuple[Floats, float]:
    """A break strikes its flows together.

    Under steady loss, flows first lose something no more often at one time than just before it.
    """
    gains, began = np.zeros(len(flows)), stalls.began[flows]
    times = np.sort(began[began > -c.INSTANT])
    if len(times) <= c.FEWEST_FLOWS:
        return gains, 0.0
    within = np.searchsorted(times, times + c.INSTANT, "right") - np.arange(len(times))
    first = int(within.argmax())
    start, length = times[first], stalls.seen.length
    before = (first + 1) / len(times) * c.INSTANT / max(start - c.INSTANT, 1e-9)
    usual = max(c.INSTANT / length, before)
    if usual >= c.TOGETHER:
        return gains, 0.0
    gains[(began >= start) & (began <= start + c.INSTANT)] = np.log(c.TOGETHER / usual)
    others = (len(times) - within[first]) * np.log((1 - usual) / (1 - c.TOGETHER))
    against = float(others + np.log(length / c.INSTANT))
    return (gains, against) if gains.sum() > against else (0 * gains, 0.0)


def by_a_timer(stalls: Stalls, flows: Ints) -> tuple[Floats, float]:
    """A stuck flow sends again each time its timer expires, however much it had sent before.

    Under steady loss its count is negative binomial, with a mean that grows with its segments.
    """
    seen = stalls.seen
    if not (stalls.unsure & seen.counted)[flows].all():
        return np.zeros(len(flows)), 0.0
    lost, shape = seen.lost[flows], c.LOOSE_SHAPE
    mean = seen.segments[flows] * lost.sum() / seen.segments[flows].sum()
    steady = gammaln(lost + shape) - gammaln(shape) - gammaln(lost + 1)
    steady += lost * np.log(mean / (mean + shape)) - shape * np.log1p(mean / shape)
    timer = -np.log(c.MOST_RETRIES) - 4 * np.log(np.maximum(lost / c.MOST_RETRIES, 1))
    gain = np.median(timer - steady)
    return np.full(len(flows), min(gain, c.CLEAR_SIGN) * (gain > c.LEAST_SIGN)), 0.0

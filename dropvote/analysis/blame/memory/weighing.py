"""What a link's totals prove, given how much the other links' totals vary."""

import numpy as np

from dropvote.analysis.blame import constants as c
from dropvote.analysis.blame.likelihood import healthy_cost
from dropvote.analysis.blame.memory.totals import Sums
from dropvote.arrays import Floats, Mask

# The variance of a healthy link's sum is fitted on this grid: scale * V + (spread * E) ** 2.
_SCALE, _SPREAD = (
    axis.ravel()
    for axis in np.meshgrid(
        [0.9, 1.05, 1.25, 1.5, 2, 2.8, 4], [0.01, 0.02, 0.035, 0.06, 0.1, 0.17, 0.3]
    )
)
_GRID = np.column_stack([_SCALE, _SPREAD**2]).astype(np.float32)
_DEGREES = 8  # of freedom of the Student's t that it is fitted by, so that faults do not widen it


def weigh(totals: Sums, of_hosts: Mask) -> tuple[Floats, Floats]:
    """Give the evidence against links at each horizon, and the variance of their excess losses."""
    lost, expected, variance, _, leaked = totals.sums.transpose(2, 0, 1) + 1e-9
    evidence, spreads = np.zeros((2, *lost.shape))
    for horizon in range(lost.shape[1]):
        x, e, v = lost[:, horizon], expected[:, horizon], variance[:, horizon]
        scale, spread = np.zeros((2, len(x)))
        for group in (of_hosts, ~of_hosts):
            controls = totals.controls & group & (e > 1e-6)
            scale[group], spread[group] = _fit(x[controls], e[controls], v[controls])
        v = scale * v
        spread = np.hypot(spread, c.SPURIOUS_SPREAD * np.maximum(leaked[:, horizon], 0) / e)
        spreads[:, horizon] = v * np.maximum(x / e, 1) + (spread * e) ** 2
        others = np.maximum(x - c.MOST_FROM_A_FLOW - e, 0)  # no one connection blames a link
        high = np.flatnonzero(others**2 > 4 * v)
        x, e, v = x[high, None], e[high, None], v[high, None]
        # A healthy link's excess is in part its own rate, and the rest chance: the likeliest split.
        own = (x / e - 1) * np.linspace(0, 1, 21)
        chance = _surprise(x - e * (1 + own), v * (1 + own))
        evidence[high, horizon] = (chance + healthy_cost(own / spread[high, None])).min(axis=1)
    return evidence, spreads


def _surprise(excess: Floats, variance: Floats) -> Floats:
    """Give minus the log of an excess's chance, by Bennett's bound for steps of about one loss."""
    surprise: Floats = (variance + excess) * np.log1p(excess / variance) - excess
    return surprise


def _fit(lost: Floats, expected: Floats, variance: Floats) -> tuple[float, float]:
    """Give the posterior means of the two ways in which links vary beyond chance."""
    high = lost > expected  # only that side can raise a false alarm
    x, e, v = lost[high], expected[high], variance[high]
    deviance = 2 * e * (x * np.log(x / e) - x + e)  # the square of the excess, less its skew
    rest = np.argsort(deviance / v)[:-1]  # the worst link must not excuse itself
    deviance, e, v = np.array([deviance, e, v], np.float32)[:, rest]
    total = _GRID @ np.array([v, e**2])
    logs = (_DEGREES + 1) * np.log1p(deviance / total / (_DEGREES - 2)) + np.log(total)
    scores = -logs.sum(axis=1) / 2
    weights = np.exp(scores - scores.max())
    weights /= weights.sum()
    return float(weights @ _SCALE), float(weights @ _SPREAD)

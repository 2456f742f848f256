"""How surprising it is that so many flows fell on one link, and so few on its peers."""

import numpy as np

from dropvote.analysis.arrays import Floats

_TINY = 1e-12
_BISECTIONS = 12


def excess(own: Floats, others: Floats, odds: Floats | float) -> Floats:
    """Give the log-likelihood ratio for "more than its share", or 0 if `own` is not more.

    `odds` is the link's traffic over its peers'. The test is conditional on the total, so it
    needs no background drop rate and allows for how little may be known of that.
    """
    total = own + others + _TINY
    fair = total * odds / (1 + odds) + _TINY
    rest = total / (1 + odds) + _TINY
    ratio = own * np.log(own / fair + _TINY) + others * np.log(others / rest + _TINY)
    return np.where(own > fair, ratio, 0.0)


def evidence(own: Floats, others: Floats, odds: Floats, spread: Floats | float) -> Floats:
    """As `excess`, where healthy links also differ, by a log-normal factor of deviation `spread`.

    Without it any unevenness would be significant, given enough flows.
    """
    shift = np.zeros(len(own))
    step = np.clip(np.log((own + _TINY) / (others + _TINY) / odds), 0, 30)
    total, variance = own + others, np.square(spread)
    for _ in range(_BISECTIONS):  # for the factor that best excuses the link
        step /= 2
        further = shift + step
        shift += step * (total / (1 + odds * np.exp(further)) - others > further / variance)
    return excess(own, others, odds * np.exp(shift)) + np.square(shift / spread) / 2


def poisson_interval(count: Floats) -> tuple[Floats, Floats]:
    """Give the 95% interval for a Poisson mean, by the square-root approximation."""
    return np.square(np.maximum(np.sqrt(count) - 0.98, 0)), np.square(np.sqrt(count + 1) + 0.98)

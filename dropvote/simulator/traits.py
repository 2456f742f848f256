"""Random numbers that depend on an identity alone, so that any epoch can be simulated by itself."""

from itertools import count

import numpy as np
from scipy.special import ndtri

from dropvote.simulator.fabric import Numbers, Rates


def _mix(values: Numbers) -> Numbers:
    """SplitMix64's finaliser."""
    bits = values.astype(np.uint64)
    bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9
    bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EB
    return (bits ^ (bits >> 31)).astype(np.int64)


class Traits:
    """Each call draws the next trait of every identity."""

    def __init__(self, key: int, *identity: Numbers) -> None:
        self._state = np.full(len(identity[0]), key)
        for part in identity:
            self._state = _mix(self._state + part)
        self._trait = count(1)

    def uniform(self) -> Rates:
        bits = _mix(self._state + (next(self._trait) << 40)) & (2**52 - 1)
        return (bits + 0.5) / 2**52

    def below(self, high: int, *, size: int = 0) -> Numbers:
        return (self.uniform() * high).astype(np.int64)

    def lognormal(self, median: float, spread: float) -> Rates:
        values: Rates = median * np.exp(spread * ndtri(self.uniform()))
        return values

"""Picks flows with probability proportional to their segments, in bounded memory. No I/O."""

import random
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

T = TypeVar("T")

_POOL = 1024  # candidates that are held beyond the sample's size


class Pick(NamedTuple):
    size: int
    estimate: float  # `size` over the chance that it is still in the sample

    @property
    def weight(self) -> float:
        return max(1.0, self.estimate / self.size)


def _threshold(estimates: Sequence[float], count: int) -> float:
    """Find the t at which the chances min(1, estimate / t) add up to `count`."""
    rest = sum(estimates)
    for certain, estimate in enumerate(sorted(estimates, reverse=True)[: count - 1]):
        if estimate < rest / (count - certain):
            return rest / (count - certain)
        rest -= estimate
    return rest


class Reservoir(Generic[T]):
    """An item is picked with chance min(1, size / t), and t is such that `count` are.

    Thinning in stages gives the same chances as one draw from all (Cohen et al., VarOpt). Each
    stage is a systematic sample in the order of `stratum`, so every stratum gets its share to
    within one pick, and the picks' estimates add up to the total size.
    """

    def __init__(self, count: int, stratum: Callable[[T], str], dice: random.Random) -> None:
        self._count, self._stratum, self._dice = count, stratum, dice
        self._pool: list[tuple[T, Pick]] = []

    def add(self, item: T, size: int) -> None:
        if self._count and size:
            self._pool.append((item, Pick(size, size)))
            if len(self._pool) > self._count + _POOL:
                self._thin(self._count + _POOL // 8)

    def draw(self) -> list[tuple[T, Pick]]:
        """Give the picks, those that stand for most first, and equals in random order."""
        self._thin(self._count)
        self._dice.shuffle(self._pool)
        return sorted(self._pool, key=lambda entry: -entry[1].estimate)

    def _thin(self, count: int) -> None:
        pool = self._pool
        if len(pool) <= count:
            return
        threshold = _threshold([pick.estimate for _, pick in pool], count)
        self._dice.shuffle(pool)
        pool.sort(key=lambda entry: self._stratum(entry[0]))
        self._pool, position = [], self._dice.random()
        for item, pick in pool:
            if pick.estimate >= threshold:
                self._pool.append((item, pick))
            elif (position := position + pick.estimate / threshold) >= 1:
                position -= 1
                self._pool.append((item, Pick(pick.size, threshold)))

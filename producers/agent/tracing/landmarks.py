"""What earlier traces tell a new one: its first hop, and how long its path should be. No I/O."""

import time
from collections.abc import Callable, Hashable

from producers.agent.recent import Recent

LENGTH_LIFETIME = 900.0  # seconds, of a length that no trace confirms: its address may have moved
FIRST_HOP_LIFETIME = 60.0
STEADY = 5  # answers in a row from one address
_AFTER_A_CHANGE = 30  # the same, once two have answered, as an MLAG pair does


class Lengths:
    """The most hops that a trace between two addresses has lately had."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._lengths: Recent[tuple[str, str], tuple[int, float]] = Recent(4096)

    def expected(self, ends: tuple[str, str]) -> int | None:
        length, confirmed = self._lengths.get(ends, (None, 0.0))
        return length if self._clock() - confirmed <= LENGTH_LIFETIME else None

    def learn(self, ends: tuple[str, str], length: int) -> None:
        if length >= (self.expected(ends) or 0):
            self._lengths[ends] = length, self._clock()


class FirstHops:
    """The router that answers first on each way out of the host, where it is always the same."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        # The router, how many more answers it must give, and when it gave the last.
        self._seen: Recent[Hashable, tuple[str, int, float]] = Recent(1024)

    def known(self, way: Hashable) -> str | None:
        router, wanted, heard = self._seen.get(way, (None, 0, 0.0))
        return router if wanted <= 0 and self._clock() - heard <= FIRST_HOP_LIFETIME else None

    def learn(self, way: Hashable, router: str) -> None:
        before, wanted, _ = self._seen.get(way, (router, STEADY, 0.0))
        self._seen[way] = router, wanted - 1 if router == before else _AFTER_A_CHANGE, self._clock()

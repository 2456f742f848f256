"""C_t, the most traces that a host may start in a second."""

import time
from collections import deque
from collections.abc import Callable


class Budget:
    """Holds for every second, wherever it starts. A token bucket's burst would allow twice as many.

    A slot is reserved while a trace gets ready, and is free again a second after it is spent, so
    traces that had to wait cannot bunch up on the wire.
    """

    def __init__(self, rate: float, clock: Callable[[], float] = time.monotonic) -> None:
        self.slots = max(1, int(rate))
        self._period = max(1.0, 1 / rate)
        self._clock = clock
        self._reserved = 0
        self._spent: deque[float] = deque()

    def reserve(self, leaving: int = 0) -> bool:
        """Take a slot if more than `leaving` are free. Follow with `spend` or `release`."""
        expired = self._clock() - self._period
        while self._spent and self._spent[0] < expired:
            self._spent.popleft()
        if self._reserved + len(self._spent) + leaving >= self.slots:
            return False
        self._reserved += 1
        return True

    def wait(self) -> float:
        """Give the seconds for which no slot can come free."""
        if len(self._spent) < self.slots:
            return 0.0
        return max(0.0, self._spent[0] + self._period - self._clock())

    def spend(self) -> None:
        self._reserved -= 1
        self._spent.append(self._clock())

    def release(self) -> None:
        self._reserved -= 1

"""Periodic work whose cost grows with the host: its sockets, its processes, its containers."""

import asyncio
import time
from collections.abc import Callable


class Paced:
    """Calls `work` every `interval` seconds, or as seldom as holds it to `share` of a core."""

    def __init__(self, work: Callable[[], None], interval: float, share: float) -> None:
        self._work, self._interval, self._share = work, interval, share
        self._timer = asyncio.get_running_loop().call_later(interval, self._run)

    def cancel(self) -> None:
        self._timer.cancel()

    def _run(self) -> None:
        started = time.thread_time()
        try:
            self._work()
        finally:
            pause = max(self._interval, (time.thread_time() - started) / self._share)
            self._timer = asyncio.get_running_loop().call_later(pause, self._run)

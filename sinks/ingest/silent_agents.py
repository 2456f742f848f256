"""Names the agents that fell silent. A ranking only counts them."""

import math
import time
from collections.abc import Callable
from itertools import takewhile

from dropvote.limits import MAX_NAME_LENGTH
from sinks.ingest.follower import Record
from sinks.records import DAY

MAX_HOSTS = 2_000_000
NAMED = 20


class SilentAgents:
    """Reads only the keys of heartbeats, which are host names. One thread calls `hear`."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self.silent: list[str] = []  # those silent for longest, up to NAMED
        self.count = 0  # of all that are silent
        self._listening_since = clock()
        self._clock = clock
        self._heard: dict[bytes, float] = {}  # in the order last heard
        self._next_update = 0.0

    def hear(self, records: list[Record], patience: float, listening: bool = True) -> None:
        """Note heartbeats. A host is silent after `patience` seconds, and forgotten after a day.

        Nobody is silent while the sink cannot listen, or just after.
        """
        now = self._clock()
        if not listening:
            self._listening_since = now
        for record in records:
            self._heard.pop(record.key, None)
            if 0 < len(record.key) <= 4 * MAX_NAME_LENGTH and len(self._heard) < MAX_HOSTS:
                self._heard[record.key] = now
        if now < self._next_update:
            return
        self._next_update = now + 1
        if next(iter(self._heard.values()), now) < now - DAY:
            self._heard = {host: at for host, at in self._heard.items() if at >= now - DAY + 60}
        cut_off = now - patience if self._listening_since < now - patience else -math.inf
        silent = [host for host, _ in takewhile(lambda e: e[1] < cut_off, self._heard.items())]
        self.silent = sorted(host.decode(errors="replace") for host in silent[:NAMED])
        self.count = len(silent)

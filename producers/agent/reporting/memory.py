"""The paths of lasting connections, so that a steady host sends few probes."""

import time
from collections.abc import Callable
from typing import NamedTuple

from dropvote.events import Flow, Hops
from producers.agent.recent import Recent
from producers.agent.tracing.tracer import Traced
from producers.kernel.netlink.sockdiag import Connection

LIFETIME = 300.0  # seconds
LENGTH_LIFETIME = 900.0  # of a path's length that no trace confirms: its address may have moved
_SIZE = 4096


class _Entry(NamedTuple):
    traced: Traced
    cookie: int
    rehashes: int
    time: float


def _agree(a: Hops, b: Hops) -> bool:
    return len(a) == len(b) and all(x == y or not (x and y) for x, y in zip(a, b, strict=True))


class PathMemory:
    """One flow that is found on a new path voids all: a change of routes moves others too."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._entries: Recent[Flow, _Entry] = Recent(_SIZE)
        self._last_paths: Recent[Flow, tuple[int, Hops]] = Recent(_SIZE)
        self._lengths: Recent[str, tuple[int, float]] = Recent(_SIZE)

    def recall(self, connection: Connection) -> Traced | None:
        entry = self._entries.get(connection.flow)
        if not entry or connection.timeouts or self.age(connection.flow) > LIFETIME:
            return None
        same = (entry.cookie, entry.rehashes) == (connection.cookie, connection.rehashes)
        return entry.traced if same else None

    def knows(self, flow: Flow) -> bool:
        return self.age(flow) <= LIFETIME

    def age(self, flow: Flow) -> float:
        entry = self._entries.get(flow)
        return self._clock() - entry.time if entry else float("inf")

    def learn(self, flow: Flow, traced: Traced, lasting: Connection | None) -> None:
        """Take a fresh trace, with the flow's socket if it is open."""
        hops = traced.hops
        for address in (flow.dst, (traced.wire or flow).dst):
            if len(hops) >= self._length(address):
                self._lengths[address] = len(hops), self._clock()
        self.forget(flow)
        if lasting is None or traced.uncertain or not traced.lasting:
            return
        cookie, before = self._last_paths.get(flow, (None, hops))
        if cookie == lasting.cookie and not _agree(before, hops):
            self._entries.clear()
        self._last_paths[flow] = lasting.cookie, hops
        if hops and not lasting.timeouts and not self.stops_short(flow, traced):
            self._entries[flow] = _Entry(traced, lasting.cookie, lasting.rehashes, self._clock())

    def forget(self, flow: Flow) -> None:
        """Have the flow traced again, as one that lost data must be: its link may be drained."""
        self._entries.pop(flow, None)

    def has_reached(self, destination: str) -> bool:
        return self._length(destination) > 0

    def stops_short(self, flow: Flow, traced: Traced) -> bool:
        """Say whether an earlier trace to the same address got further."""
        return len(traced.hops) < self._length((traced.wire or flow).dst)

    def _length(self, address: str) -> int:
        length, confirmed = self._lengths.get(address, (0, 0.0))
        return length if self._clock() - confirmed <= LENGTH_LIFETIME else 0

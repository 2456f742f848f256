"""The paths of lasting connections, so that a steady host sends few probes."""

import logging
import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from dropvote.events import Flow, Hops
from producers.agent.recent import Recent
from producers.agent.tracing.tracer import Traced
from producers.kernel.netlink.sockdiag import Connection

log = logging.getLogger(__name__)

LIFETIME = 300.0  # seconds
_SIZE = 4096
_CHECKS, _TOO_MANY_MOVES = 12, 4  # of the last times that a flow was traced again


class _Entry(NamedTuple):
    traced: Traced
    socket: tuple[int, int]  # its cookie, and how often it had been rehashed
    time: float


def _agree(a: Hops, b: Hops) -> bool:
    return len(a) == len(b) and all(x == y or not (x and y) for x, y in zip(a, b, strict=True))


class PathMemory:
    """One flow that is found on a new path voids all: a change of routes moves others too."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._entries: Recent[Flow, _Entry] = Recent(_SIZE)
        self._last_paths: Recent[Flow, tuple[tuple[int, int], Hops]] = Recent(_SIZE)
        self._moves: deque[bool] = deque(maxlen=_CHECKS)

    @property
    def wandering(self) -> bool:
        """Whether flows keep changing paths, as they do where switches balance by flowlet."""
        return sum(self._moves) >= _TOO_MANY_MOVES

    def recall(self, connection: Connection) -> Traced | None:
        entry = self._entries.get(connection.flow)
        if not entry or connection.timeouts or self.age(connection.flow) > LIFETIME:
            return None
        return entry.traced if entry.socket == (connection.cookie, connection.rehashes) else None

    def knows(self, flow: Flow) -> bool:
        return self.age(flow) <= LIFETIME

    def age(self, flow: Flow) -> float:
        entry = self._entries.get(flow)
        return self._clock() - entry.time if entry else float("inf")

    def learn(self, flow: Flow, traced: Traced, lasting: Connection | None) -> Traced:
        """Take a fresh trace, with the flow's socket if it is open, and give it with its marks."""
        self.forget(flow)
        if lasting and traced.lasting and traced.whole and not traced.uncertain:
            socket = (lasting.cookie, lasting.rehashes)
            self._compare(flow, socket, traced.hops)
            if not (lasting.timeouts or self.wandering):
                kept = traced._replace(repeatable=None)
                self._entries[flow] = _Entry(kept, socket, self._clock())
        elif flow in self._last_paths and (traced.loops or (traced.short and not traced.rationed)):
            del self._last_paths[flow]
            self._entries.clear()  # other flows may have been moved, or cut off too
        return traced._replace(uncertain=True) if self.wandering else traced

    def forget(self, flow: Flow) -> None:
        """Have the flow traced again, as one that lost data must be: its link may be drained."""
        self._entries.pop(flow, None)

    def forget_hashed(self) -> None:
        """Forget the paths that depend on their sockets' hashes, any of which may have changed."""
        for flow in [flow for flow, entry in self._entries.items() if entry.traced.hashed]:
            del self._entries[flow]
            self._last_paths.pop(flow, None)

    def _compare(self, flow: Flow, socket: tuple[int, int], hops: Hops) -> None:
        same_socket, before = self._last_paths.get(flow, (None, hops))
        if same_socket == socket and len(hops) > 1:  # one hop leaves no choice of path
            was_wandering, moved = self.wandering, not _agree(before, hops)
            self._moves.append(moved)
            if moved:
                self._entries.clear()
                self._last_paths.clear()  # so that one change of routes counts once
            if self.wandering and not was_wandering:
                log.warning("flows keep changing paths, so every path is marked uncertain")
        self._last_paths[flow] = socket, hops

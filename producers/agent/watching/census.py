"""Accounts for all of an epoch's segments: those of closed sockets as they close, then the rest."""

import asyncio
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from dropvote.events import Flow
from producers.agent.counters import Counters, Loss
from producers.agent.watching.namespaces import Namespaces
from producers.agent.watching.usage import Ledger, Usage
from producers.kernel.namespace import Namespace
from producers.kernel.netlink.closings import Closings
from producers.kernel.netlink.sockdiag import Connection

MAX_SOCKETS = 50_000  # that a census reads
_PAUSE = 0.1  # seconds between reads of closed sockets, so that they are read in batches
_CPU_SHARE = 0.02  # of a core. Past it the kernel's buffer fills, and some go unread


class Totals(NamedTuple):
    """The data segments of an epoch's watched flows."""

    segments: int
    accounted: int  # fewer, if some sockets could not be read
    unsent: int  # retransmissions of any flow that the host failed to send
    rehashed: bool  # some socket was, for duplicate data, which no socket's own counter shows


class Census:
    """Calls `on_usage` once an epoch for each watched socket that was in use, and says if it lasts.

    It runs in an event loop.
    """

    def __init__(
        self,
        namespaces: Namespaces,
        is_watched: Callable[[Namespace, Flow], bool],
        counters: Counters,
        on_usage: Callable[[Namespace, Connection, Usage, bool], None],
    ) -> None:
        self._namespaces, self._is_watched = namespaces, is_watched
        self._counters, self._on_usage = counters, on_usage
        self._ledgers: dict[Namespace, Ledger] = {}
        self._watched = self._unwatched = 0
        self._loop = asyncio.get_running_loop()

    def ledger(self, namespace: Namespace) -> Ledger | None:
        return self._ledgers.get(namespace)

    def adopt_namespaces(self) -> None:
        """Start counting in those that are new."""
        for namespace in self._namespaces:
            if namespace not in self._ledgers:
                ledger = self._ledgers[namespace] = Ledger(namespace)
                namespace.resources.callback(self._forget, namespace)
                ledger.census(self._room(ledger), None)
                self._listen(namespace)

    def take(self) -> Totals:
        """End the epoch."""
        exact, kernel, unsent, rehashes = True, 0, 0, 0
        for namespace, ledger in self._ledgers.items():
            self._read_closed(namespace)
            exact &= ledger.complete and ledger.closings is not None
            ledger.census(self._room(ledger), partial(self._count, namespace, lasting=True))
            counts = ledger.kernel_counts()
            kernel, unsent = kernel + counts.segments, unsent + counts.unsent
            rehashes += counts.duplicate_rehashes
            missed = ledger.missed_closings()
            self._counters.lost[Loss.CLOSED_SOCKETS] += missed
            exact &= not ledger.saw_aborts() and ledger.complete and not missed
        watched, unwatched, self._watched, self._unwatched = self._watched, self._unwatched, 0, 0
        segments = watched if exact else max(watched, kernel - unwatched)
        return Totals(segments, watched, unsent, rehashes > 0)

    def _room(self, ledger: Ledger) -> int:
        return MAX_SOCKETS - sum(map(len, self._ledgers.values())) + len(ledger)

    def _read_closed(self, namespace: Namespace) -> None:
        for connection, usage in self._ledgers[namespace].closed():
            self._count(namespace, connection, usage, lasting=False)

    def _count(self, namespace: Namespace, now: Connection, usage: Usage, lasting: bool) -> None:
        if not (usage.segments or usage.retransmitted or (lasting and now.timeouts)):
            return
        if self._is_watched(namespace, now.flow):
            self._watched += usage.segments
            self._on_usage(namespace, now, usage, lasting)
        else:
            self._unwatched += usage.segments

    def _listen(self, namespace: Namespace) -> None:
        ledger = self._ledgers.get(namespace)
        if ledger is not None and ledger.closings:
            self._loop.add_reader(ledger.closings, self._on_readable, namespace, ledger.closings)

    def _on_readable(self, namespace: Namespace, closings: Closings) -> None:
        self._loop.remove_reader(closings)
        started = time.thread_time()
        try:
            self._read_closed(namespace)
        finally:
            pause = max(_PAUSE, (time.thread_time() - started) / _CPU_SHARE)
            self._loop.call_later(pause, self._listen, namespace)

    def _forget(self, namespace: Namespace) -> None:
        if closings := self._ledgers.pop(namespace).closings:
            self._loop.remove_reader(closings)

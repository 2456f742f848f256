"""What each socket sent in the epoch: the numerators and denominators of drop rates."""

import logging
import struct
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from typing import NamedTuple

from dropvote.events import Flow
from producers.agent.recent import Recent
from producers.kernel.namespace import Namespace
from producers.kernel.netlink import sockdiag
from producers.kernel.netlink.closings import Closings
from producers.kernel.netlink.sockdiag import Connection
from producers.kernel.snmp import TcpCounts

log = logging.getLogger(__name__)

_WRAP = 2**32
_MAX_CLOSINGS = 8192  # at a time
_MAX_VANISHED = 4096
# A socket's segments, retransmitted segments and bytes, spurious ones and timeouts. Packed, since a
# host may have tens of thousands.
_BASELINE = struct.Struct("=IIQIH")
_NEW = _BASELINE.pack(0, 0, 0, 0, 0)


class Usage(NamedTuple):
    """What a socket has sent since the last census."""

    segments: int
    retransmitted: int
    retransmitted_bytes: int
    spurious: int | None  # unknown without SACK
    timeouts: int

    def plus(self, other: "Usage | None") -> "Usage":
        """Add that of another socket with the same five-tuple."""
        if other is None:
            return self
        known = [each for each in (self.spurious, other.spurious) if each is not None]
        return Usage(
            self.segments + other.segments,
            self.retransmitted + other.retransmitted,
            self.retransmitted_bytes + other.retransmitted_bytes,
            sum(known) if known else None,
            self.timeouts + other.timeouts,
        )


Reading = tuple[Connection, Usage]


def _baseline(now: Connection) -> bytes:
    counts = (now.segments, now.retransmitted, now.retransmitted_bytes, now.spurious, now.expiries)
    return _BASELINE.pack(*counts)


def _since(baseline: bytes, now: Connection) -> Usage:
    segments, retransmitted, size, spurious, expiries = _BASELINE.unpack(baseline)
    return Usage(
        (now.segments - segments) % _WRAP,
        max(0, now.retransmitted - retransmitted),
        max(0, now.retransmitted_bytes - size),
        max(0, now.spurious - spurious) if now.sack else None,
        max(0, now.expiries - expiries),
    )


class Ledger:
    """The counters of one namespace's sockets, as they stood at the last census."""

    def __init__(self, namespace: Namespace) -> None:
        self._namespace = namespace
        self._baselines: dict[int, bytes] = {}
        # Reset, and so in no table, but not destroyed until its program closes it.
        self._vanished: Recent[int, bytes] = Recent(_MAX_VANISHED)
        self.complete = False  # the last census read every socket, so any other is new
        self._census_time = time.monotonic()
        self._total = namespace.totals.counts()
        self._missed, self._aborted = 0, False
        self.closings: Closings | None = None
        try:
            with namespace.entered():
                self.closings = namespace.resources.enter_context(closing(Closings()))
        except OSError as error:
            log.debug("sock_diag announces no closed sockets: %s", error)

    def __len__(self) -> int:
        return len(self._baselines)

    def usage(self, connection: Connection) -> Usage | None:
        """None: the census had no room for it."""
        baseline = self._baselines.get(connection.cookie, _NEW if self.complete else None)
        return None if baseline is None else _since(baseline, connection)

    def closed(self) -> Iterator[Reading]:
        """Yield the sockets destroyed since the last call, that had sent data or a SYN again."""
        for entry in self.closings.entries(_MAX_CLOSINGS) if self.closings else ():
            cookie, _, sent = sockdiag.glance(entry)
            baseline = self._baselines.pop(cookie, None) or self._vanished.pop(cookie, None)
            self._aborted |= sockdiag.was_aborted(entry)
            if not sent or not (connection := sockdiag.parse(entry)):
                continue
            if baseline:
                yield connection, _since(baseline, connection)
            elif self.complete and self._is_new(connection):
                yield connection, _since(_NEW, connection)

    def census(self, room: int, on_active: Callable[[Connection, Usage], None] | None) -> None:
        """Start a new epoch, and hand over the open sockets that sent anything or are stalled."""
        before, unknown = self._baselines, _NEW if self.complete else None
        self._baselines, self.complete, self._census_time = {}, True, time.monotonic()
        for entry in self._entries():
            cookie, timeouts, sent = sockdiag.glance(entry)
            if not (sent or timeouts):
                continue  # as good as new
            if len(self._baselines) >= room:
                self.complete = False
                break
            baseline = before.pop(cookie, unknown)
            if baseline and not timeouts and sum(_BASELINE.unpack(baseline)[:2]) == sent:
                self._baselines[cookie] = baseline
            elif connection := sockdiag.parse(entry):
                self._baselines[cookie] = _baseline(connection)
                if baseline and on_active:
                    on_active(connection, _since(baseline, connection))
        self._vanished.update(before)

    def late_spurious(self, flow: Flow, most: int) -> int:
        """Claim for the last epoch the DSACKs that no retransmission since the census explains."""
        connection = self._namespace.connection(flow)
        if not connection or not (baseline := self._baselines.get(connection.cookie)):
            return 0
        since = _since(baseline, connection)
        late = min(most, max(0, (since.spurious or 0) - since.retransmitted))
        *others, spurious, expiries = _BASELINE.unpack(baseline)
        self._baselines[connection.cookie] = _BASELINE.pack(*others, spurious + late, expiries)
        return late

    def kernel_counts(self) -> TcpCounts:
        """Give the kernel's own totals since the last call. Its segments take in SYNs and FINs."""
        before, self._total = self._total, self._namespace.totals.counts()
        return TcpCounts(*(max(0, b - a) for a, b in zip(before, self._total, strict=True)))

    def missed_closings(self) -> int:
        """Count the destroyed sockets that went unheard since the last call."""
        before, self._missed = self._missed, self.closings.missed() if self.closings else 0
        return (self._missed - before) % _WRAP

    def saw_aborts(self) -> bool:
        """Say whether, since the last call, a socket has wiped its counters before closing."""
        aborted, self._aborted = self._aborted, False
        return aborted

    def _is_new(self, closed: Connection) -> bool:
        """One that was reset before the agent started has no baseline either."""
        return not closed.segments or closed.silence <= time.monotonic() - self._census_time

    def _entries(self) -> Iterator[bytes]:
        try:
            # A socket of its own: one that is left in the middle of a dump takes no other request.
            with self._namespace.entered():
                sockets = sockdiag.SockDiag()
            with closing(sockets):
                yield from sockets.entries()
        except OSError as error:
            log.debug("sock_diag failed: %s", error)
            self.complete = False

"""Segments sent, by flow and by host: the denominators of drop rates."""

import logging
from collections.abc import Callable, Iterable
from contextlib import closing
from itertools import islice
from typing import NamedTuple
from weakref import WeakKeyDictionary

from dropvote.events import Flow
from producers.agent.recent import Recent
from producers.kernel.namespace import Namespace
from producers.kernel.sockdiag import Connection, SockDiag

log = logging.getLogger(__name__)

MAX_SOCKETS = 10_000  # that a census reads
_WRAP = 2**32


class _Mark(NamedTuple):
    """A socket's counters at its last event, or at its start."""

    retransmitted: int
    segments: int
    census: int  # the number of the last census before then


class Ledger:
    """Takes a census of the sockets once an epoch. `watched` says whether a flow is reported.

    Without `spurious`, a retransmission does not count once the peer says that it was needless.
    """

    def __init__(self, watched: Callable[[Namespace, Flow], bool], spurious: bool = True) -> None:
        self._watched, self._spurious = watched, spurious
        self._census = 0
        self._complete = False
        self._marks: Recent[int, _Mark] = Recent(2 * MAX_SOCKETS)
        self._sent: dict[int, int] = {}
        self._totals: WeakKeyDictionary[Namespace, int] = WeakKeyDictionary()

    def since_last_event(self, connection: Connection) -> tuple[int | None, int | None]:
        """Give the segments that a flow sent again and in all, each None where it is not known.

        A span that began before the last epoch says nothing of this epoch's drop rate, so its
        total is withheld.
        """
        mark = self._marks.get(connection.cookie)
        if mark is None and self._complete:
            mark = _Mark(0, 0, self._census)  # it opened after the census
        now = self._marks[connection.cookie] = self._mark(connection)
        if mark is None:
            return None, None
        retransmitted = max(0, now.retransmitted - mark.retransmitted)
        if mark.census < self._census - 1:
            return retransmitted, None
        return retransmitted, (connection.segments - mark.segments) % _WRAP

    def take_census(self, namespaces: Iterable[Namespace]) -> int:
        """Give the data segments sent since the last census, less those of unwatched flows.

        The kernel's total includes loopback and the internet. Their share is known only for the
        sockets that are still open.
        """
        sent: dict[int, int] = {}
        marks: Recent[int, _Mark] = Recent(2 * MAX_SOCKETS)
        complete, segments = True, 0
        for namespace in namespaces:
            connections, whole = _read(namespace, MAX_SOCKETS - len(sent))
            complete &= whole
            total, before = namespace.totals.segments(), self._totals.get(namespace)
            self._totals[namespace] = total
            unwatched = 0
            for each in connections:
                is_new = before is not None and self._complete and each.cookie not in self._sent
                start = 0 if is_new else self._sent.get(each.cookie, each.segments)
                sent[each.cookie] = each.segments
                if each.segments != start and not self._watched(namespace, each.flow):
                    unwatched += (each.segments - start) % _WRAP
                first = _Mark(0, 0, self._census) if is_new else self._mark(each)
                marks[each.cookie] = self._marks.get(each.cookie, first)
            if before is not None:
                segments += max(0, total - before - unwatched)
        self._census += 1
        self._sent, self._marks, self._complete = sent, marks, complete
        return segments

    def _mark(self, connection: Connection) -> _Mark:
        counted = connection.retransmitted - (0 if self._spurious else connection.spurious)
        return _Mark(counted, connection.segments, self._census)


def _read(namespace: Namespace, limit: int) -> tuple[list[Connection], bool]:
    """Give up to `limit` connections, and whether that is all of them."""
    try:
        # A socket of its own, as one that is left in the middle of a dump takes no other request.
        with namespace.entered(), closing(SockDiag()) as sockets:
            found = list(islice(sockets.connections(), limit + 1))
    except OSError as error:
        log.debug("sock_diag failed: %s", error)
        return [], False
    return found[:limit], len(found) <= limit

"""Segments sent, by flow and by host: the denominators of drop rates."""

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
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


class SegmentCounts:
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
        before, marked, complete = self._sent, self._marks, self._complete
        self._sent, self._marks, self._complete = {}, Recent(2 * MAX_SOCKETS), True
        segments = 0
        for namespace in namespaces:
            earlier, unwatched = self._totals.get(namespace), 0
            total = self._totals[namespace] = namespace.totals.segments()
            for each in self._read(namespace):
                is_new = complete and earlier is not None and each.cookie not in before
                start = 0 if is_new else before.get(each.cookie, each.segments)
                if each.segments != start and not self._watched(namespace, each.flow):
                    unwatched += (each.segments - start) % _WRAP
                first = _Mark(0, 0, self._census) if is_new else self._mark(each)
                self._marks[each.cookie] = marked.pop(each.cookie, first)
                self._sent[each.cookie] = each.segments
            if earlier is not None:
                segments += max(0, total - earlier - unwatched)
        self._census += 1
        return segments

    def _read(self, namespace: Namespace) -> Iterator[Connection]:
        """Yield as many connections as the census has room for."""
        try:
            # A socket of its own: one that is left in the middle of a dump takes no other request.
            with namespace.entered():
                sockets = SockDiag()
            with closing(sockets):
                for connection in sockets.connections():
                    if len(self._sent) >= MAX_SOCKETS:
                        self._complete = False
                        return
                    yield connection
        except OSError as error:
            log.debug("sock_diag failed: %s", error)
            self._complete = False

    def _mark(self, connection: Connection) -> _Mark:
        counted = connection.retransmitted - (0 if self._spurious else connection.spurious)
        return _Mark(counted, connection.segments, self._census)

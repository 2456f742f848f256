"""Which epochs can be ranked while their input is still being read.

Input that comes as fast as it is read may be in any order, so nothing is ranked before it ends.
Only a pipe that keeps the reader waiting has epochs ranked early, and there are two kinds of those.

A *live* pipe has events that were stamped just now, as an agent's has. Its epochs are over by the
clock, as in the stream, and an event that comes later than that is counted as late.

Any other pipe is a *recording*. One of its epochs is over once a later one has begun. If that turns
out to be wrong, all epochs are given again with every event, so that nothing is lost.
"""

import logging
import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing

from dropvote.eventfiles import Pause
from dropvote.events import Event, epoch_of
from dropvote.evidence.epoch import Evidence
from dropvote.evidence.spool import Spool

log = logging.getLogger(__name__)

QUIET = 2.0  # seconds of waiting for input in which an epoch must get no event, before it is over


def epochs_of(
    arrivals: Iterable[Event | Pause],
    length: int,
    grace: float,
    clock: Callable[[], float] = time.time,
) -> Iterator[Evidence]:
    """Yield each epoch's evidence in order of time. Raises UserError.

    If an epoch is no later than the one before it, the input is being given again from its start.
    """
    with closing(Spool()) as spool:
        epochs = _Epochs(spool, length, grace, clock)
        for arrival in arrivals:
            if isinstance(arrival, Pause):
                yield from epochs.after_waiting(arrival.seconds)
            else:
                epochs.add(arrival)
        yield from epochs.at_the_end()


class _Epochs:
    def __init__(self, spool: Spool, length: int, grace: float, clock: Callable[[], float]) -> None:
        self._spool, self._length, self._grace, self._clock = spool, length, grace, clock
        self._waited = 0.0  # in all
        self._open: dict[int, float] = {}  # each epoch's start, and `_waited` at its last event
        self._given: list[int] = []  # the epochs that were given early, and can be given again
        self._last_given = self._newest = -math.inf
        self._live = self._unordered = False
        self._late = 0  # events, since the last epoch that was given

    def add(self, event: Event) -> None:
        start = epoch_of(event.ts, self._length)
        if start <= self._last_given:
            if not self._given:
                self._late += 1
                return
            self._start_again(start)
        self._spool.add(start, event)
        self._open[start] = self._waited
        if start > self._newest:
            self._newest = start
        elif start < self._newest - self._length:
            self._unordered = True
        self._live = self._live or abs(self._clock() - event.ts) <= max(self._grace, QUIET)

    def after_waiting(self, seconds: float) -> Iterator[Evidence]:
        self._waited += seconds
        for start in sorted(self._open) if self._live or not self._unordered else ():
            if not self._is_over(start):
                break
            yield self._give(start)

    def at_the_end(self) -> Iterator[Evidence]:
        yield from map(self._give, sorted(self._open))
        self._warn_of_late_events()

    def _is_over(self, start: int) -> bool:
        if self._waited - self._open[start] < QUIET:
            return False
        if self._live:
            return self._clock() >= start + self._length + self._grace
        return start < self._newest

    def _give(self, start: int) -> Evidence:
        evidence = self._spool.tally(start, start + self._length).evidence()
        evidence.late_events = self._late
        self._warn_of_late_events()
        del self._open[start]
        self._last_given = start
        self._given.append(start)
        if self._live:  # such a pipe may never end, and would fill the disk
            self._spool.forget_through(start)
            self._given.clear()
        return evidence

    def _start_again(self, start: int) -> None:
        log.warning(
            "The input went back to epoch %d, which was already ranked. Every epoch will be ranked "
            "again, and the last ranking of each stands. Files may be in any order without this.",
            start,
        )
        self._open |= dict.fromkeys(self._given, self._waited)
        self._given, self._last_given, self._unordered = [], -math.inf, True

    def _warn_of_late_events(self) -> None:
        if self._late:
            log.warning(
                "Left out %d events that came after their epoch was ranked. "
                "Check their hosts' clocks, or raise --grace.",
                self._late,
            )
        self._late = 0

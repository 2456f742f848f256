"""The rank stage: it keeps each open epoch's parts in the table, and closes epochs.

It reads one partition and no clock. So whoever reads on from a checkpoint closes the same epochs
on the same events, and an epoch that is published again is published unchanged.
"""

import logging
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from dropvote.evidence import Evidence, Tally
from dropvote.printable import printable
from streams.epochs.checkpoint import Missed, named
from streams.epochs.clocks import MIN_QUIET, Clock, Stretch, is_in_the_future
from streams.epochs.closing import Outlook, outlooks
from streams.epochs.partials import Joined, Mark, decode_header, encode_parts
from streams.epochs.state import Changes, Key, State
from streams.epochs.window import CROWD, Span, Timing, Window
from streams.metrics import Metrics

log = logging.getLogger(__name__)

BACKLOG_EVENTS = 1_000_000  # with more held, epochs close before a backlog has been read through
MAX_OPEN_EPOCHS = 20_000
COMPACT_EVENTS = 500_000  # an epoch is merged at this size, and again each time that it trebles
COMPACT_EVENTS_PER_HOST = 50  # unless it is big only because the fleet is
SAVE_PARTS_AFTER = 1.0  # seconds. When an epoch closes, the state is saved at once.
SAVE_PROGRESS_AFTER = 60.0
EPOCHS_BETWEEN_SAVES = 10  # when catching up, so that a crash or a rebalance repeats little


class ClosedEpoch(NamedTuple):
    evidence: Evidence
    memory: bytes  # that the analysis of the epoch before left
    expired_records: int  # since the last ranking


class RankStage:
    def __init__(
        self,
        table: Mapping[Key, bytes],
        timing: Timing,
        publish: Callable[[ClosedEpoch], bytes],
        metrics: Metrics,
    ) -> None:
        """`publish` ranks an epoch, and gives the memory for the next."""
        self._timing, self._publish, self._metrics = timing, publish, metrics
        self._state = State(table)
        self._checkpoint = self._state.checkpoint
        self._merged: dict[Span, int] = {}  # events left by the last compaction
        self._joined: dict[Span, Joined] = {}  # live epochs, so that less is left for their close
        self._ranked = 0
        self._released = False  # whether a window has gone since the last `changes`

    @property
    def offset(self) -> int:
        """Of the next partial to read."""
        return self._checkpoint.offset

    def read_some(self, records: deque[Any]) -> None:
        """Take records from the left until the state is worth saving, however many there are."""
        before = self._ranked
        while records and self._ranked < before + EPOCHS_BETWEEN_SAVES:
            record = records.popleft()
            self.read(record.offset, record.value or b"")

    def read(self, offset: int, record: bytes) -> None:
        """Take in one partial. Blocks while the epochs that it closes are ranked."""
        try:
            header = decode_header(record)
        except ValueError as error:
            log.warning("Skipped offset %d of the partials: %s", offset, printable(str(error)))
        else:
            self._checkpoint.offset = offset
            if isinstance(header, Mark):
                self._read_mark(header)
            else:
                self._read_part(header, record)
        self._checkpoint.offset = offset + 1

    def count_expired(self, records: int) -> None:
        """Have the next ranking tell of records that Kafka deleted before they were read."""
        self._checkpoint.missed.expired += records
        self._metrics.missed.labels("expired").inc(records)

    def should_save(self, seconds_since_saved: float) -> bool:
        after = SAVE_PARTS_AFTER if self._state.has_new_parts else SAVE_PROGRESS_AFTER
        return self._released or seconds_since_saved > after

    def changes(self) -> Changes:
        """Give the writes that save the state to the table."""
        self._released = False
        return self._state.changes()

    def _read_part(self, part: Window, record: bytes) -> None:
        checkpoint, missed = self._checkpoint, self._checkpoint.missed
        if is_in_the_future(part, self._timing):
            self._leave_out(part)
        elif checkpoint.is_closed(part):
            missed.late += part.events
            self._metrics.missed.labels("late").inc(part.events)
            behind = part.lag - (checkpoint.recent[-1].lag if checkpoint.recent else 0.0)
            if behind > self._timing.epoch + self._timing.grace and not part.replayed:
                missed.lagging_hosts = named(missed.lagging_hosts, part.hosts)
        elif self._no_room_for(part):
            missed.refused += part.events
            self._metrics.missed.labels("refused").inc(part.events)
        else:
            window = self._state.hold(f"part/{self.offset}", part, record)
            if window is part and part.lag <= self._timing.grace:
                self._joined[part.span] = Joined(window)
            if joined := self._joined.get(part.span):
                joined.add(record)
            big = window.events >= max(COMPACT_EVENTS, 3 * self._merged.get(part.span, 0))
            if big and window.events >= COMPACT_EVENTS_PER_HOST * window.estimate_hosts():
                self._compact(window)

    def _no_room_for(self, part: Window) -> bool:
        return (
            len(self._state.windows) >= MAX_OPEN_EPOCHS
            and part.span not in self._state.windows
            and len(part.hosts) < CROWD
            and part.lag > self._timing.max_skew
        )

    def _take_events(self, window: Window) -> Tally:
        joined, parts = self._joined.get(window.span), self._release(window)
        return (joined or Joined(window, parts)).tally

    def _release(self, window: Window) -> Iterable[bytes]:
        self._joined.pop(window.span, None)
        self._released = True
        self._merged.pop(window.span, None)
        return self._state.release(window)

    def _compact(self, window: Window) -> None:
        """Shed duplicates and what is past a host's limits, so that a flood takes no memory."""
        tally = self._take_events(window)
        events = list(tally.events())
        for index, record in enumerate(encode_parts(window, events, tally.refusals.hashes())):
            part = decode_header(record)
            assert isinstance(part, Window)
            self._state.hold(f"part/{self.offset}/{index}", part, record)
        self._merged[window.span] = len(events)

    def _read_mark(self, mark: Mark) -> None:
        progress, windows = self._checkpoint.progress, self._state.windows
        before = progress.through()
        progress.advance(mark, self._timing.grace)
        self._checkpoint.missed.rejected += progress.newly_rejected(mark)
        self.count_expired(progress.newly_expired(mark))
        through = progress.through()
        held = sum(window.events for window in windows.values())
        pressed = held > BACKLOG_EVENTS or len(windows) > MAX_OPEN_EPOCHS // 2
        if through > before or pressed:
            self._close_what_is_due(through, pressed)
        self._metrics.open_epochs.set(len(windows))
        self._metrics.read_through.set(through)

    def _close_what_is_due(self, through: float, pressed: bool) -> None:
        recent, skewed = self._checkpoint.recent, self._checkpoint.missed.skewed_hosts
        judged = list(outlooks(self._state.windows.values(), recent, skewed, self._timing))
        suspects = named(*(each.window.hosts for each in judged if each.clock is not Clock.RIGHT))
        stretch: Stretch | None = None
        waiting = 0  # hosts in the largest window of this stretch that stays open
        for outlook in judged:
            window = outlook.window
            if outlook.stretch is not stretch:
                stretch, waiting = outlook.stretch, 0
            due = through >= outlook.deadline or (pressed and self._left_behind(outlook))
            # Epochs close in order, since each builds on the memory of the last. But a stray
            # host's does not hold up a live fleet's.
            if not due or waiting >= (min(CROWD, len(window.hosts)) if outlook.on_time else 1):
                waiting = max(waiting, len(window.hosts))
            elif outlook.clock is Clock.WRONG:
                self._release(window)
                self._leave_out(window)
            else:
                self._rank(window, suspects)

    def _left_behind(self, outlook: Outlook) -> bool:
        window, progress = outlook.window, self._checkpoint.progress
        # In a shuffled backlog the partitions seem to be past epochs that still get events.
        quiet = progress.latest_contact() >= window.last_read + MIN_QUIET
        trusted = outlook.clock is Clock.RIGHT
        return quiet and trusted and progress.passed(window.end, outlook.deadline)

    def _leave_out(self, window: Window) -> None:
        missed = self._checkpoint.missed
        missed.skewed += window.events
        self._metrics.missed.labels("skewed").inc(window.events)
        hosts = named(missed.skewed_hosts, window.hosts)
        if hosts != missed.skewed_hosts:
            log.warning(
                "Left out %d events of %s, stamped %.0f s %s this worker's clock. Check NTP there.",
                window.events,
                printable(", ".join(sorted(window.hosts)[:5])),
                abs(window.lag),
                "behind" if window.lag > 0 else "ahead of",
            )
        missed.skewed_hosts = hosts

    def _rank(self, window: Window, suspects: list[str]) -> None:
        evidence = self._take_events(window).evidence()
        self._metrics.missed.labels("refused").inc(evidence.refused_events)
        missed, self._checkpoint.missed = self._checkpoint.missed, Missed()
        unheard = [host for host in missed.lagging_hosts if host not in evidence.hosts]
        evidence.late_events, evidence.rejected_events = missed.late, missed.rejected
        evidence.refused_events += missed.refused
        evidence.skewed_events = missed.skewed
        evidence.skewed_hosts = named(missed.skewed_hosts, suspects, unheard)
        memory = self._publish(
            ClosedEpoch(evidence, self._state.memory_for(window), missed.expired)
        )
        self._state.remember(self.offset, window, memory)
        self._checkpoint.close(window)
        self._ranked += 1

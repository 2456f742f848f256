"""The rank stage: it keeps each open epoch's parts in the table, and closes epochs.

It reads one partition and no clock. So whoever reads on from a checkpoint closes the same epochs
on the same events, and an epoch that is published again is published unchanged.
"""

import logging
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from dropvote.evidence import Evidence
from dropvote.printable import printable
from streams.epochs.checkpoint import Checkpoint, Missed, named
from streams.epochs.closing import CROWD, MIN_QUIET, Outlook, Run, Timing, outlooks
from streams.epochs.partials import Mark, Window, decode_header, encode_parts, merge_parts
from streams.metrics import Metrics

log = logging.getLogger(__name__)

Span = tuple[int, int]
Key = tuple[str, Span]  # a windowed table's: a name, and the window
Changes = list[tuple[Key, bytes | None]]  # None deletes

NO_WINDOW = (0, 0)
BACKLOG_EVENTS = 1_000_000  # with more held, epochs close before a backlog has been read through
MAX_OPEN_EPOCHS = 20_000
COMPACT_EVENTS = 500_000  # an epoch is merged at this size, and again each time that it trebles
COMPACT_EVENTS_PER_HOST = 10  # unless it is big only because the fleet is


def _offset(key: Key) -> int:
    """Give the offset of the partial at which a key was written: "part/OFFSET[/N]"."""
    return int(key[0].split("/")[1])


class RankStage:
    def __init__(
        self,
        table: Mapping[Key, bytes],
        timing: Timing,
        publish: Callable[[Evidence], None],
        metrics: Metrics,
    ) -> None:
        """Carry on from the table's newest checkpoint, and discard what that does not cover."""
        self._timing, self._publish, self._metrics = timing, publish, metrics
        self.released = False  # whether a window has gone since the last `changes`
        self._windows: dict[Span, Window] = {}
        self._parts: dict[Span, dict[Key, bytes]] = {}
        self._merged: dict[Span, int] = {}  # events left by the last compaction
        self._written: dict[Key, bytes] = {}
        self._leftovers: set[Key] = set()  # of writes that a crash cut off
        self._checkpoint = max((k for k in table if k[1] == NO_WINDOW), key=_offset, default=None)
        self.ledger = (
            Checkpoint.decode(table[self._checkpoint]) if self._checkpoint else Checkpoint()
        )
        self._obsolete = [key for key in table if key[1] == NO_WINDOW and key != self._checkpoint]
        for key in sorted((key for key in table if key[1] != NO_WINDOW), key=_offset):
            window = decode_header(table[key])
            assert isinstance(window, Window)
            if _offset(key) < self.ledger.offset and not self.ledger.is_closed(window):
                self._hold(key, window, table[key])
            else:
                self._leftovers.add(key)
        self._written.clear()

    def read_all(self, records: Iterable[Any]) -> None:
        for record in records:
            self.read(record.offset, record.value or b"")

    def read(self, offset: int, record: bytes) -> None:
        """Take in one partial. Blocks while the epochs that it closes are ranked."""
        try:
            header = decode_header(record)
        except ValueError as error:
            log.warning("Skipped offset %d of the partials: %s", offset, printable(str(error)))
        else:
            if isinstance(header, Mark):
                self._read_mark(header)
            else:
                self._read_part(offset, header, record)
        self.ledger.offset = offset + 1

    def changes(self) -> Changes:
        """Give the table's next writes. Cut off anywhere, they leave a state to carry on from."""
        checkpoint = (f"checkpoint/{self.ledger.offset}", NO_WINDOW)
        # A leftover goes only behind this checkpoint: a stalled worker's later one may need it.
        passed = {key for key in self._leftovers if _offset(key) < self.ledger.offset}
        self._leftovers -= passed
        self._obsolete += [key for key in passed if key not in self._parts.get(key[1], ())]
        obsolete = [*self._obsolete, *([self._checkpoint] if self._checkpoint else [])]
        writes = {**self._written, checkpoint: self.ledger.encode()}
        self._checkpoint, self._written, self._obsolete = checkpoint, {}, []
        self.released = False
        return [*writes.items(), *((key, None) for key in obsolete if key not in writes)]

    def _read_part(self, offset: int, part: Window, record: bytes) -> None:
        span, missed = (part.start, part.end), self.ledger.missed
        if self.ledger.is_closed(part):
            missed.late += part.events
            self._metrics.missed.labels("late").inc(part.events)
            behind = part.lag - self.ledger.recent[-1].lag
            if behind > self._timing.epoch + self._timing.grace and not part.replayed:
                missed.lagging_hosts = named(missed.lagging_hosts, part.hosts)
        elif self._no_room_for(part):
            missed.refused += part.events
            self._metrics.missed.labels("refused").inc(part.events)
        else:
            self._hold((f"part/{offset}", span), part, record)
            window = self._windows[span]
            big = window.events >= max(COMPACT_EVENTS, 3 * self._merged.get(span, 0))
            if big and window.events >= COMPACT_EVENTS_PER_HOST * window.estimate_hosts():
                self._compact(offset, window)

    def _no_room_for(self, part: Window) -> bool:
        return (
            len(self._windows) >= MAX_OPEN_EPOCHS
            and (part.start, part.end) not in self._windows
            and len(part.hosts) < CROWD
            and abs(part.lag) > self._timing.max_skew
        )

    def _hold(self, key: Key, part: Window, record: bytes) -> None:
        window = self._windows.setdefault(key[1], part)
        if window is not part:
            window.absorb(part)
        self._parts.setdefault(key[1], {})[key] = self._written[key] = record

    def _release(self, window: Window) -> Iterable[bytes]:
        span = (window.start, window.end)
        del self._windows[span]
        self.released = True
        self._merged.pop(span, None)
        parts = self._parts.pop(span)
        self._obsolete += [key for key in parts if self._written.pop(key, None) is None]
        return parts.values()

    def _compact(self, offset: int, window: Window) -> None:
        """Shed duplicates and what is past a host's limits, so that a flood takes no memory."""
        span = (window.start, window.end)
        tally = merge_parts(window, self._release(window))
        events = list(tally.events())
        for index, record in enumerate(encode_parts(window, events, tally.refusals.hashes())):
            part = decode_header(record)
            assert isinstance(part, Window)
            self._hold((f"part/{offset}/{index}", span), part, record)
        self._merged[span] = len(events)

    def _read_mark(self, mark: Mark) -> None:
        progress = self.ledger.progress
        before = progress.through()
        self.ledger.missed.rejected += progress.advance(mark, self._timing.grace)
        through = progress.through()
        held = sum(window.events for window in self._windows.values())
        pressed = held > BACKLOG_EVENTS or len(self._windows) > MAX_OPEN_EPOCHS // 2
        if through > before or pressed:
            self._close_what_is_due(through, pressed)
        self._metrics.open_epochs.set(len(self._windows))
        self._metrics.read_through.set(through)

    def _close_what_is_due(self, through: float, pressed: bool) -> None:
        judged = list(outlooks(self._windows.values(), self.ledger.recent, self._timing))
        suspects = named(*(outlook.window.hosts for outlook in judged if outlook.suspect))
        run: Run | None = None
        waiting = 0  # hosts in the largest window of this run that stays open
        for outlook in judged:
            window = outlook.window
            if outlook.run is not run:
                run, waiting = outlook.run, 0
            due = through >= outlook.deadline or (pressed and self._left_behind(outlook))
            # Epochs close in order, but a stray host's does not hold up the fleet's.
            if not due or waiting >= min(CROWD, len(window.hosts)):
                waiting = max(waiting, len(window.hosts))
            elif outlook.withheld:
                self._withhold(window)
            else:
                self._rank(window, suspects)

    def _left_behind(self, outlook: Outlook) -> bool:
        window, progress = outlook.window, self.ledger.progress
        # In a shuffled backlog the partitions seem to be past epochs that still get events.
        quiet = progress.latest_contact() >= window.last_read + MIN_QUIET
        return quiet and not outlook.suspect and progress.passed(window.end, outlook.deadline)

    def _withhold(self, window: Window) -> None:
        self._release(window)
        missed = self.ledger.missed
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
        evidence = merge_parts(window, self._release(window)).evidence()
        self._metrics.missed.labels("refused").inc(evidence.refused_events)
        missed, self.ledger.missed = self.ledger.missed, Missed()
        unheard = [host for host in missed.lagging_hosts if host not in evidence.hosts]
        evidence.late_events, evidence.rejected_events = missed.late, missed.rejected
        evidence.refused_events += missed.refused
        evidence.skewed_events = missed.skewed
        evidence.skewed_hosts = named(missed.skewed_hosts, suspects, unheard)
        self._publish(evidence)
        self.ledger.close(window)

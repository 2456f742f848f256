"""The close stage: it knows of every open epoch, and tells the shards when each is over."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from dropvote.printable import printable
from streams.epochs.checkpoint import Checkpoint, named
from streams.epochs.clocks import MIN_QUIET, Clock, Stretch, is_in_the_future
from streams.epochs.closing import Outlook, outlooks
from streams.epochs.progress import Mark
from streams.epochs.window import CROWD, Key, Span, Timing, Window
from streams.layout import EVENTS, SHARDS
from streams.metrics import Metrics
from streams.records import version1
from streams.records.partials import decode_partial, encode_notice
from streams.records.shards import Closing, Drop, by_shard, encode_order, encode_parts
from streams.stages.stage import Send, Stage

log = logging.getLogger(__name__)

BACKLOG_EVENTS = 1_000_000  # with more held, epochs close before a backlog has been read through
MAX_OPEN_EPOCHS = 20_000
_WINDOW = "window"
_OLD_PART = "part"  # version 1 kept the events here

Partial = tuple[Window | Mark, memoryview]


class CloseStage(Stage[Partial]):
    def __init__(
        self, table: Mapping[Key, bytes], timing: Timing, send: Send, metrics: Metrics
    ) -> None:
        super().__init__(table)
        self._timing, self._send, self._metrics = timing, send, metrics
        self._checkpoint = Checkpoint.of(self._state.stored)
        self._windows: dict[Span, Window] = {}  # the open epochs
        for kind in (_WINDOW, _OLD_PART):
            for span in self._state.spans(kind):
                for part, _ in map(decode_partial, self._state.records(kind, span)):
                    if kind == _OLD_PART and span in self._checkpoint.closed:
                        self._state.release(kind, span)
                    elif isinstance(part, Window):
                        self._open(part)

    def count_expired(self, records: int) -> None:
        self._checkpoint.missed.expired += records
        self._metrics.missed.labels("expired").inc(records)

    def _fields(self) -> dict[str, Any]:
        return self._checkpoint.fields()

    def _decode(self, record: bytes) -> Partial:
        return decode_partial(record)

    def _take(self, partial: Partial, record: bytes) -> None:
        for span in self._state.spans(_OLD_PART):
            for old in self._state.release(_OLD_PART, span):
                self._pass_to_shards(span, decode_partial(old)[1])
            self._keep(self._windows[span])
        message, events = partial
        if isinstance(message, Mark):
            self._read_mark(message)
        else:
            if events and not is_in_the_future(message, self._timing):
                self._pass_to_shards(message.span, events)
            self._read_part(message)

    def _pass_to_shards(self, span: Span, of_version1: memoryview) -> None:
        events, refused = version1.decode_events(of_version1)
        for shard, some in by_shard(events):
            for record in encode_parts(span, some, refused):
                self._send(EVENTS, record, partition=shard)

    def _open(self, part: Window) -> Window:
        window = self._windows.setdefault(part.span, part)
        if window is not part:
            window.absorb(part)
        return window

    def _keep(self, window: Window) -> None:
        self._state.release(_WINDOW, window.span)
        self._state.hold(_WINDOW, window.span, encode_notice(window))

    def _order(self, order: Closing | Drop) -> None:
        self._windows.pop(order.span, None)
        self._state.release(_WINDOW, order.span)
        record = encode_order(order)
        for shard in range(SHARDS):
            self._send(EVENTS, record, partition=shard)

    def _read_part(self, part: Window) -> None:
        checkpoint, missed = self._checkpoint, self._checkpoint.missed
        if is_in_the_future(part, self._timing):
            self._leave_out(part)
        elif part.span in checkpoint.closed and part.span not in self._windows:
            self._order(Drop(part.span))
            missed.late += part.events
            self._metrics.missed.labels("late").inc(part.events)
            behind = part.lag - (checkpoint.recent[-1].lag if checkpoint.recent else 0.0)
            if behind > self._timing.epoch + self._timing.grace and not part.replayed:
                missed.lagging_hosts = named(missed.lagging_hosts, part.hosts)
        elif self._no_room_for(part):
            self._order(Drop(part.span))
            missed.refused += part.events
            self._metrics.missed.labels("refused").inc(part.events)
        else:
            self._keep(self._open(part))

    def _no_room_for(self, part: Window) -> bool:
        return (
            len(self._windows) >= MAX_OPEN_EPOCHS
            and part.span not in self._windows
            and len(part.hosts) < CROWD
            and part.lag > self._timing.max_skew
        )

    def _read_mark(self, mark: Mark) -> None:
        progress, windows = self._checkpoint.progress, self._windows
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
        judged = list(outlooks(self._windows.values(), recent, skewed, self._timing))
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
                self._order(Drop(window.span))
                self._leave_out(window)
            else:
                self._close(window, suspects)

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

    def _close(self, window: Window, suspects: list[str]) -> None:
        checkpoint, missed = self._checkpoint, self._checkpoint.missed
        missed = replace(missed, skewed_hosts=named(missed.skewed_hosts, suspects))
        self._order(Closing(checkpoint.closings, *window.span, window.events, missed))
        checkpoint.close(window)
        self._passed_on += 1

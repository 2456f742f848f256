"""The tally stage: it checks a worker's events, and sorts them by epoch and host."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import groupby
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from msgspec import json

from dropvote.arrays import Index, numbered
from dropvote.codec import REPLAY_HEADER, Rejected
from dropvote.evidence import Table
from dropvote.evidence.numbering import AddressBook
from dropvote.evidence.records import Lines
from dropvote.kafka import topics
from dropvote.results import DeadLetter
from streams.epochs.clocks import is_in_the_future
from streams.epochs.progress import Mark, Reading
from streams.epochs.window import CROWD, Timing, Window
from streams.faust_internals.batches import Batch
from streams.layout import EVENTS
from streams.metrics import Metrics
from streams.records.partials import encode_mark, encode_notice
from streams.records.shards import by_shard, encode_parts
from streams.stages.marks import Marks
from streams.stages.stage import Send

MAX_ADDRESSES = 500_000  # that are remembered from one batch to the next
REJECTIONS_PER_MARK = 20_000
LATEST_EVENTS = 400  # of a partition, which tell how far in time its backlog has been read
MAX_PAYLOAD_BYTES = 2_048
MAX_LETTERS_PER_RECORD = 100

Rejections = dict[str, list[tuple[int, int]]]  # by partition: offsets, and their bad lines


def dead_letters(record: Any, rejected: Sequence[Rejected]) -> list[bytes]:
    """Give a dead letter for each bad line, but only so many, since a record may be all noise."""
    if len(rejected) > MAX_LETTERS_PER_RECORD:
        *first, (line, reason) = rejected[:MAX_LETTERS_PER_RECORD]
        more = len(rejected) - MAX_LETTERS_PER_RECORD
        rejected = [*first, Rejected(line, f"{reason}; {more} more bad lines follow in the record")]
    place = {"topic": record.topic, "partition": record.partition, "offset": record.offset}
    payloads = (line[:MAX_PAYLOAD_BYTES].decode(errors="replace") for line, _ in rejected)
    return [
        json.encode(DeadLetter(reason=reason, payload=payload, **place))
        for (_, reason), payload in zip(rejected, payloads, strict=True)
    ]


def _event_time(events: Sequence[Any]) -> float | None:
    """Give the time that 19 hosts in 20 have reached, or None if there are too few to trust."""
    oldest = dict(map(attrgetter("host", "ts"), reversed(events)))
    return sorted(oldest.values())[len(oldest) // 20] if len(oldest) >= CROWD else None


def _is_replayed(record: Any) -> bool:
    return bool(record.headers) and REPLAY_HEADER in dict(record.headers)


class _Pending(NamedTuple):
    records: list[Any]
    lines: Lines


class Report(NamedTuple):
    """What to tell the close stage of a batch."""

    notices: list[bytes]  # once the shards have its events, and before it is committed
    mark: bytes | None  # after that: what is read again after a crash must not count as late


class TallyStage:
    """Keeps no event from one batch to the next, so any worker can take over any partition."""

    def __init__(self, timing: Timing, send: Send, metrics: Metrics) -> None:
        self._timing, self._send, self._metrics = timing, send, metrics
        self._marks, self._book = Marks(timing), AddressBook()

    def read(self, batch: Batch) -> Report:
        """Send a batch's events to their shards, and its dead letters."""
        if len(self._book) > MAX_ADDRESSES:
            self._book = AddressBook()
        pending: dict[bool, _Pending] = defaultdict(lambda: _Pending([], Lines(self._book)))
        readings: dict[str, Reading] = {}
        expired: dict[str, tuple[int, int]] = {}
        for tp, fetched in batch.partitions.items():
            source = f"{tp.topic}/{tp.partition}"
            latest: list[Any] = []
            for replayed, run in groupby(fetched.records, _is_replayed):
                (records, lines), new = pending[replayed], list(run)
                records += new
                for events in lines.add([record.value or b"" for record in new]):
                    latest = [*latest, *events][-LATEST_EVENTS:] if fetched.lag else []
            if fetched.expired:
                expired[source] = fetched.expired
            if fetched.contact is not None:
                event_time = _event_time(latest)
                readings[source] = Reading(fetched.contact, fetched.through, event_time)

        notices: list[bytes] = []
        rejections: Rejections = defaultdict(list)
        for replayed, (records, lines) in sorted(pending.items()):
            table, rejected = lines.table()
            notices += self._send_parts(table, batch.time, replayed)
            for place, bad in rejected.items():
                self._reject(records[place], bad, rejections)

        # The counts go before the commit, so that a crash cannot lose them. Each comes with its
        # record's offset, so that one that is sent again counts only once.
        for source, counts in rejections.items():
            counts.sort()
            for index in range(0, len(counts), REJECTIONS_PER_MARK):
                some = {source: counts[index : index + REJECTIONS_PER_MARK]}
                notices.append(encode_mark(Mark(batch.partition_counts, {}, some)))
        if expired:
            notices.append(encode_mark(Mark(batch.partition_counts, {}, expired=expired)))
        busy = any(fetched.records for fetched in batch.partitions.values())
        return Report(notices, self._marks.next(batch.partition_counts, readings, batch.time, busy))

    def _reject(self, record: Any, rejected: list[Rejected], rejections: Rejections) -> None:
        rejections[f"{record.topic}/{record.partition}"].append((record.offset, len(rejected)))
        self._metrics.missed.labels("rejected").inc(len(rejected))
        for letter in dead_letters(record, rejected):
            self._send(topics.DEAD_LETTERS, letter)

    def _send_parts(self, table: Table, read: float, replayed: bool) -> list[bytes]:
        """Send events to their shards, and give the close stage's notice for each epoch."""
        length, notices = self._timing.epoch, []
        self._metrics.events.inc(len(table))
        numbers, epoch = numbered((table.ts // length).astype(np.int64))
        rows = Index(epoch, len(numbers))
        for place, start in enumerate((numbers * length).tolist()):
            of_epoch = table.take(rows.of(place)) if len(numbers) > 1 else table
            part = Window.of(start, start + length, of_epoch, read, replayed)
            notices.append(encode_notice(part))
            for shard, some in () if is_in_the_future(part, self._timing) else by_shard(of_epoch):
                for record in encode_parts(part.span, some):
                    self._send(EVENTS, record, partition=shard)
        return notices

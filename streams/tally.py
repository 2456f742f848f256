"""The tally stage: it checks the events of a worker's partitions and sorts them into epochs."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import groupby
from operator import itemgetter
from typing import Any

import orjson

from dropvote.codec import REPLAY_HEADER, Rejected
from dropvote.events import Event
from dropvote.kafka import topics
from streams.bulk import decode_records
from streams.epochs.closing import CROWD
from streams.epochs.partials import (
    MAX_PART_EVENTS,
    Mark,
    Reading,
    Window,
    encode_mark,
    encode_parts,
)
from streams.faust_internals.batches import Batch
from streams.layout import PARTIALS
from streams.metrics import Metrics

PART_EVENTS = 5_000  # passed on while they are still in the CPU's cache
MAX_PAYLOAD_BYTES = 2_048
MAX_LETTERS_PER_RECORD = 100


def dead_letters(record: Any, rejected: Sequence[Rejected]) -> list[bytes]:
    """Give a letter for each bad line, up to a number that a record of noise cannot multiply."""
    if len(rejected) > MAX_LETTERS_PER_RECORD:
        *first, (line, reason) = rejected[:MAX_LETTERS_PER_RECORD]
        more = len(rejected) - MAX_LETTERS_PER_RECORD
        rejected = [*first, Rejected(line, f"{reason}; {more} more bad lines follow in the record")]
    place = {"topic": record.topic, "partition": record.partition, "offset": record.offset}
    return [
        orjson.dumps(
            {
                "v": 1,
                "type": "dead_letter",
                "reason": reason,
                **place,
                "payload": line[:MAX_PAYLOAD_BYTES].decode(errors="replace"),
            }
        )
        for line, reason in rejected
    ]


def _is_replayed(record: Any) -> bool:
    return bool(record.headers) and REPLAY_HEADER in dict(record.headers)


def _event_time(events: list[Event]) -> float | None:
    """Give the time that 19 hosts in 20 have reached. A host or two cannot speak for the rest."""
    oldest = dict(map(itemgetter(1, 0), reversed(events)))
    return sorted(oldest.values())[len(oldest) // 20] if len(oldest) >= CROWD else None


class TallyStage:
    """Keeps nothing from one batch to the next, so any worker can take over any partition."""

    def __init__(self, epoch: int, send: Callable[[str, bytes], None], metrics: Metrics) -> None:
        self._epoch, self._send, self._metrics = epoch, send, metrics

    def read(self, batch: Batch) -> bytes:
        """Send a batch's parts and dead letters. Give the mark to send once it is committed."""
        pending: dict[bool, list[Event]] = {False: [], True: []}  # by whether they are replayed
        readings: dict[str, Reading] = {}
        rejections: dict[str, list[tuple[int, int]]] = defaultdict(list)
        for tp, fetched in batch.partitions.items():
            source = f"{tp.topic}/{tp.partition}"
            latest: list[Event] = []
            for replayed, group in groupby(fetched.records, _is_replayed):
                records = list(group)
                for events, bad in decode_records([record.value for record in records]):
                    pending[replayed] += events
                    latest = events
                    if len(pending[replayed]) >= PART_EVENTS:
                        self._send_parts(pending[replayed], batch.time, replayed)
                    for index, rejected in bad.items():
                        rejections[source].append((records[index].offset, len(rejected)))
                        self._reject(records[index], rejected)
            if fetched.contact is not None:
                event_time = None if fetched.through else _event_time(latest)
                readings[source] = Reading(fetched.contact, fetched.through, event_time)
        for replayed, events in pending.items():
            self._send_parts(events, batch.time, replayed)
        # Ahead of the commit, so that a crash cannot lose the count. The offsets keep it single.
        for source, counts in rejections.items():
            for index in range(0, len(counts), MAX_PART_EVENTS):
                some = {source: counts[index : index + MAX_PART_EVENTS]}
                self._send(PARTIALS, encode_mark(Mark(batch.partition_counts, {}, some)))
        return encode_mark(Mark(batch.partition_counts, readings))

    def _reject(self, record: Any, rejected: list[Rejected]) -> None:
        self._metrics.missed.labels("rejected").inc(len(rejected))
        for letter in dead_letters(record, rejected):
            self._send(topics.DEAD_LETTERS, letter)

    def _send_parts(self, events: list[Event], read: float, replayed: bool) -> None:
        """Send `events` and empty the list."""
        length = self._epoch
        epochs: dict[float, list[Event]] = defaultdict(list)
        for event in events:
            epochs[event[0] // length].append(event)
        for index, of_epoch in epochs.items():
            start = int(index) * length
            window = Window.of(start, start + length, of_epoch, read, replayed)
            for part in encode_parts(window, of_epoch):
                self._send(PARTIALS, part)
        self._metrics.events.inc(len(events))
        events.clear()

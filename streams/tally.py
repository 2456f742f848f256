"""The tally stage: it checks the events of a worker's partitions and sorts them into epochs."""

from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any

import orjson

from dropvote.codec import REPLAY_HEADER, Rejected, decode_record
from dropvote.events import Event
from dropvote.kafka import topics
from streams.epochs.marks import Marks
from streams.epochs.partials import MAX_PART_EVENTS, Mark, Reading, encode_mark, encode_parts
from streams.epochs.window import CROWD, Timing, Window
from streams.faust_internals.batches import Batch
from streams.layout import PARTIALS
from streams.metrics import Metrics

PART_EVENTS = 5_000  # passed on while they are still in the CPU's cache
LATEST_EVENTS = 400  # of a partition, which tell how far in time its backlog has been read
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


def _event_time(events: Sequence[Event]) -> float | None:
    """Give the time that 19 hosts in 20 have reached. A host or two cannot speak for the rest."""
    oldest = dict(map(itemgetter(1, 0), reversed(events)))
    return sorted(oldest.values())[len(oldest) // 20] if len(oldest) >= CROWD else None


class TallyStage:
    """Keeps no event from one batch to the next, so any worker can take over any partition."""

    def __init__(
        self, timing: Timing, send: Callable[[str, bytes], None], metrics: Metrics
    ) -> None:
        self._epoch, self._send, self._metrics = timing.epoch, send, metrics
        self._marks = Marks(timing)

    def read(self, batch: Batch) -> bytes | None:
        """Send a batch's parts and dead letters. Give any mark to send once it is committed."""
        pending: dict[bool, list[Event]] = {False: [], True: []}  # by whether they are replayed
        readings: dict[str, Reading] = {}
        rejections: dict[str, list[tuple[int, int]]] = defaultdict(list)
        expired: dict[str, tuple[int, int]] = {}
        for tp, fetched in batch.partitions.items():
            source = f"{tp.topic}/{tp.partition}"
            latest: deque[Event] = deque(maxlen=LATEST_EVENTS)
            for record in fetched.records:
                events, rejected = decode_record(record.value)
                latest += events
                replayed = _is_replayed(record)
                pending[replayed] += events
                if len(pending[replayed]) >= PART_EVENTS:
                    self._send_parts(pending[replayed], batch.time, replayed)
                if rejected:
                    rejections[source].append((record.offset, len(rejected)))
                    self._reject(record, rejected)
            if fetched.expired:
                expired[source] = fetched.expired
            if fetched.contact is not None:
                event_time = _event_time(latest) if fetched.lag else None
                readings[source] = Reading(fetched.contact, fetched.through, event_time)
        for replayed, events in pending.items():
            self._send_parts(events, batch.time, replayed)
        # Ahead of the commit, so that a crash cannot lose the counts. The offsets keep them single.
        for source, counts in rejections.items():
            for index in range(0, len(counts), MAX_PART_EVENTS):
                some = {source: counts[index : index + MAX_PART_EVENTS]}
                self._send(PARTIALS, encode_mark(Mark(batch.partition_counts, {}, some)))
        if expired:
            self._send(PARTIALS, encode_mark(Mark(batch.partition_counts, {}, expired=expired)))
        busy = any(fetched.records for fetched in batch.partitions.values())
        return self._marks.next(batch.partition_counts, readings, batch.time, busy)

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

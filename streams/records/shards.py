"""To the sum stage: events by host, orders that say what becomes of an epoch's, and verdicts."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple
from zlib import crc32

import numpy as np
import orjson

from dropvote.analysis.verdicts import Verdicts
from dropvote.arrays import Index, Ints, in_use
from dropvote.evidence import Table, Tally
from streams.epochs.checkpoint import Missed
from streams.epochs.window import Span
from streams.layout import SHARDS
from streams.records.envelope import MAX_BODY_BYTES, compress, expand, pack, unpack


@dataclass
class Closing:
    """The order to sum an epoch, with what its ranking is to say of the stream."""

    number: int  # of the epochs that closed before it
    start: int
    end: int
    events: int  # that the shards have been sent, duplicates too
    missed: Missed

    @property
    def span(self) -> Span:
        return self.start, self.end

    @classmethod
    def of(cls, fields: dict[str, Any]) -> "Closing":
        return cls(missed=Missed(**fields.pop("missed")), **fields)


class Drop(NamedTuple):
    """The order to forget an epoch's events."""

    span: Span


class Part(NamedTuple):
    """Some events of one epoch and shard."""

    span: Span
    rows: int
    events: int  # its rows, and the duplicates and refused events that were removed from them
    body: memoryview

    def add_to(self, tally: Tally) -> None:
        stored = expand(self.body)
        end = stored.index(b"\n")
        tally.refusals.update(orjson.loads(stored[:end]))
        tally.add_table(Table.decode(stored, end + 1))


ForShard = Part | Closing | Drop | Verdicts


def _rows_by_shard(hosts: Ints, names: Sequence[str]) -> Iterator[tuple[int, Ints]]:
    """Divide rows so that all of a host's go to one shard, whichever worker has them."""
    used, host = in_use(hosts)
    hashes = map(crc32, map(str.encode, map(names.__getitem__, used.tolist())))
    rows = Index((np.fromiter(hashes, np.int64) % SHARDS)[host], SHARDS)
    for shard in np.flatnonzero(rows.counts).tolist():
        yield shard, rows.of(shard)


def by_shard(events: Table) -> Iterator[tuple[int, Table]]:
    for shard, rows in _rows_by_shard(events.host, events.names):
        yield shard, events.take(rows)


def encode_parts(
    span: Span, events: Table, refused: Sequence[int] = (), shed: int = 0
) -> Iterator[bytes]:
    """Pack events into records that Kafka takes, with the hashes of any that were refused."""
    rows = len(events)
    body = compress(orjson.dumps(refused) + b"\n" + events.trimmed().encode())
    if len(body) <= MAX_BODY_BYTES:
        yield pack("events", {"span": span, "rows": rows, "events": rows + shed}, body)
    else:
        yield from encode_parts(span, events.between(0, rows // 2), refused, shed)
        yield from encode_parts(span, events.between(rows // 2, rows))


def encode_verdicts(verdicts: Verdicts) -> Iterator[tuple[int, bytes]]:
    """Yield records that Kafka takes, each with the shard of its hosts."""

    def records(some: Verdicts) -> Iterator[bytes]:
        if len(body := compress(some.encode())) <= MAX_BODY_BYTES:
            yield pack("verdicts", None, body)
        else:
            for half in np.array_split(np.arange(len(some)), 2):
                yield from records(some.take(half))

    for shard, rows in _rows_by_shard(verdicts.rows["host"], verdicts.values):
        for record in records(verdicts.take(rows)):
            yield shard, record


def encode_order(order: Closing | Drop) -> bytes:
    return pack("drop", order.span) if isinstance(order, Drop) else pack("close", order)


def decode_for_shard(record: bytes) -> ForShard:
    kind, fields, body = unpack(record)
    if kind == "verdicts":
        return Verdicts.decode(expand(body))
    if kind == "close":
        return Closing.of(fields)
    if kind == "drop":
        return Drop(tuple(fields))
    return Part(tuple(fields["span"]), fields["rows"], fields["events"], body)

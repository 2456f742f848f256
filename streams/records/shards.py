"""To the sum stage: events, keyed by host, and orders that say what becomes of an epoch's."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple
from zlib import crc32

import numpy as np
import orjson

from dropvote.arrays import Index, distinct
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
    events: int  # that it stands for: more, once duplicates and refused ones have been shed
    body: memoryview

    def add_to(self, tally: Tally) -> None:
        stored = expand(self.body)
        end = stored.index(b"\n")
        tally.refusals.update(orjson.loads(stored[:end]))
        tally.add_table(Table.decode(stored, end + 1))


def by_shard(events: Table) -> Iterator[tuple[int, Table]]:
    """Divide events so that all of a host's go to one shard, whichever worker read them."""
    hosts, shard_of = distinct(events.host), np.zeros(len(events.names), np.int64)
    shard_of[hosts] = list(map(crc32, map(str.encode, events.named(hosts))))
    rows = Index(shard_of[events.host] % SHARDS, SHARDS)
    for shard in np.flatnonzero(rows.counts).tolist():
        yield shard, events.take(rows.of(shard))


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


def encode_order(order: Closing | Drop) -> bytes:
    return pack("drop", order.span) if isinstance(order, Drop) else pack("close", order)


def decode_for_shard(record: bytes) -> Part | Closing | Drop:
    kind, fields, body = unpack(record)
    if kind == "close":
        return Closing.of(fields)
    if kind == "drop":
        return Drop(tuple(fields))
    return Part(tuple(fields["span"]), fields["rows"], fields["events"], body)

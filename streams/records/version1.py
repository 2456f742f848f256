"""The events in a part of format version 1: JSON, with a column for each field."""

import zlib
from itertools import chain, repeat
from typing import Any

import orjson

from dropvote.events import Flow, Heartbeat, Path, Retransmission, SlowPath
from dropvote.evidence import Table
from dropvote.evidence.columns import tabulate

_KINDS: tuple[Any, ...] = (Retransmission, Path, SlowPath, Heartbeat)


def decode_events(body: memoryview) -> tuple[Table, list[int]]:
    """Give the events, and the hashes of refused ones."""
    *kinds, refused = orjson.loads(zlib.decompress(body))
    events = (
        map(kind, *map(_values, kind._fields, columns))
        for kind, columns in zip(_KINDS, kinds, strict=True)
        if columns
    )
    return tabulate(chain.from_iterable(events)), refused


def _values(field: str, column: Any) -> Any:
    if column is None:
        return repeat(None)
    if field == "flow":
        return map(Flow, *column)
    return [wire and Flow(*wire) for wire in column] if field == "wire" else column

"""A part's events as JSON columns, one for each field.

Names and addresses are numbers in a list of the part's own. So the worker that ranks parses each
once a part and holds it once an epoch, however many events have it.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain, groupby, islice, repeat, zip_longest
from typing import Any

import orjson

from dropvote.events import Event, Flow, Heartbeat, Path, Retransmission, Sample, SlowPath

_KINDS: tuple[type[Event], ...] = (Retransmission, Path, SlowPath, Heartbeat, Sample)

Column = Any


class _Numbers(dict[str | None, int]):
    def __missing__(self, name: str | None) -> int:
        return self.setdefault(name, len(self))


def _pack(field: str, column: Column, number: Callable[[Any], int]) -> Column:
    if column[0] is None and column.count(None) == len(column):
        return None
    if field in ("host", "service"):
        return list(map(number, column))
    if field == "flow":
        src, sport, dst, dport = zip(*column, strict=True)
        return [list(map(number, src)), sport, list(map(number, dst)), dport]
    if field == "hops":
        return [list(map(len, column)), list(map(number, chain.from_iterable(column)))]
    return column


def encode_columns(events: Sequence[Event], refused: Sequence[int]) -> bytes:
    rows: dict[type, list[Event]] = {kind: [] for kind in _KINDS}
    for kind, alike in groupby(events, type):
        rows[kind] += alike
    numbers = _Numbers()
    kinds = [
        [
            _pack(field, column, numbers.__getitem__)
            for field, column in zip(kind._fields, zip(*rows[kind], strict=True), strict=False)
        ]
        for kind in _KINDS
    ]
    return orjson.dumps({"names": list(numbers), "kinds": kinds, "refused": refused}, default=tuple)


def _build(kind: type[Any], columns: Sequence[Column]) -> Iterator[Any]:
    """Make named tuples without their Python-level constructor. A column may be endless."""
    return map(tuple.__new__, repeat(kind), zip(*columns, strict=False))


def _unpack(field: str, column: Column, name: Callable[[int], Any]) -> Column:
    if field in ("host", "service"):
        return map(name, column)
    if field == "flow":
        src, sport, dst, dport = column
        return _build(Flow, [map(name, src), sport, map(name, dst), dport])
    if field == "hops":
        lengths, hops = column
        return map(tuple, map(islice, repeat(map(name, hops)), lengths))
    return _unpack_plain(field, column)


def _unpack_plain(field: str, column: Column) -> Column:
    """Version 1 has no list of names."""
    if field == "flow":
        return _build(Flow, column)
    if field == "hops":
        return map(tuple, column)
    return [wire and Flow(*wire) for wire in column] if field == "wire" else column


def decode_columns(body: bytes, known: dict[Any, Any]) -> tuple[Iterator[Event], list[int]]:
    """Give the events and the hashes of refused ones. `known` has the names of earlier parts."""
    stored = orjson.loads(body)
    unpack: Callable[[str, Column], Column] = _unpack_plain
    if isinstance(stored, list):
        *kinds, refused = stored
    else:
        kinds, refused = stored["kinds"], stored["refused"]
        names = list(map(known.setdefault, stored["names"], stored["names"]))
        unpack = partial(_unpack, name=names.__getitem__)

    def events(kind: type[Event], columns: list[Column]) -> Iterator[Event]:
        fields = zip_longest(kind._fields, columns)  # version 1 has fewer
        return _build(kind, [repeat(None) if c is None else unpack(f, c) for f, c in fields])

    present = (
        events(kind, columns) for kind, columns in zip(_KINDS, kinds, strict=False) if columns
    )
    return chain.from_iterable(present), refused

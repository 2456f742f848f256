"""Events, or the flows that they are joined into, with an array for each field."""

from collections.abc import Iterator, Sequence, Sized
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple, Self

import numpy as np
import orjson
from numpy.typing import NDArray

from dropvote.arrays import NONE, Floats, Ints, Mask, changes, look_up, numbered, spans
from dropvote.events import Flow, Hops
from dropvote.evidence.measures import MEASURED_FIELDS, MEASURES

Numbers = NDArray[Any]  # whole ones, in as few bytes as they need


class Kind(IntEnum):
    """What a row is. Once joined, a REPORT is a retransmitting flow and a HEARTBEAT is a host."""

    REPORT = 0
    SAMPLE = 1
    SLOW_PATH = 2
    HEARTBEAT = 3
    PATH = 4


NAMED = ("host", "service")  # places in `names`
ADDRESSED = (  # places in `addresses`, as `hops` are
    *("src", "dst", "destination"),
    *(key for key, field in MEASURED_FIELDS.items() if field.address),
)
COLUMNS = {  # that every table has
    **dict.fromkeys(("ts", "count"), "<f8"),
    **dict.fromkeys((*NAMED, "src", "dst", "destination"), "<i4"),
    **dict.fromkeys(("sport", "dport"), "<u2"),
    "hop_count": "<i2",
    "kind": "i1",
}
_LOCATED = (*ADDRESSED, "hops")
_ARRAYS = {**COLUMNS, "hops": "<i4", "links": "<i4"}
# The release before reads exactly these measures, and so can take over what this one has stored.
_ALWAYS_STORED = ("segments", "spurious", "rtt", "min_rtt", "weight", "uncertain")


class FlowEvidence(NamedTuple):
    """What one host said of one flow in one epoch: a row, for those who read one at a time."""

    host: str
    flow: Flow
    retransmitted: int  # 0 when only the path arrived
    segments: int | None  # None unless every retransmission event gave it
    hops: Hops | None  # None when the flow was not traced
    destination: str  # where the probes went: the backend of a VIP, else `flow.dst`
    service: str | None
    uncertain: bool
    ts: float  # of the flow's first event
    rtt: float | None = None  # smoothed, at the report that shows the longest queue
    min_rtt: float | None = None
    spurious: int | None = None  # of `retransmitted`; None unless some event gave it
    weight: float | None = None  # 1 over its chance of being picked, if it is a sample


@dataclass(eq=False)
class Table:
    """The columns mean what the events' fields do. A missing value is nan, or else NONE.

    Each of MEASURES is an attribute too, such as `table.rtt`. One that no row has takes no memory,
    and cannot be written to: `writable` gives one that can.
    """

    names: list[str]
    addresses: NDArray[np.bytes_]  # a fleet has too many to handle one by one
    ts: Floats
    count: Floats
    host: Numbers
    src: Numbers
    dst: Numbers
    destination: Numbers
    service: Numbers
    sport: Numbers
    dport: Numbers
    hop_count: Numbers
    kind: Numbers
    hops: Numbers  # of one row after another
    links: Numbers  # likewise, one more than its hops. Empty until they are looked up.
    measures: dict[str, NDArray[Any]]  # those that some row may have

    @classmethod
    def blank(cls, rows: int = 0) -> Self:
        columns: dict[str, Any] = {name: np.zeros(rows, dtype) for name, dtype in COLUMNS.items()}
        for name in (*NAMED, "src", "dst", "destination", "hop_count"):
            columns[name][:] = NONE
        none = np.zeros(0, np.int32)
        return cls([], np.zeros(0, "S1"), **columns, hops=none, links=none, measures={})

    def __getattr__(self, name: str) -> NDArray[Any]:
        if name not in MEASURES:
            raise AttributeError(f"a table has no column {name!r}")
        if name in self.measures:
            return self.measures[name]
        return np.broadcast_to(MEASURES[name].blank(1), len(self))

    def has(self, name: str) -> bool:
        """Tell whether any row may have a value in a column."""
        return name in _ARRAYS or name in self.measures

    def writable(self, name: str) -> NDArray[Any]:
        """Give a column, which is added if the table lacks it."""
        if not self.has(name):
            self.measures[name] = MEASURES[name].blank(len(self))
        column: NDArray[Any] = getattr(self, name)
        return column

    def __len__(self) -> int:
        return len(self.kind)

    def __iter__(self) -> Iterator[FlowEvidence]:
        host, service = (self.named(getattr(self, name)) for name in NAMED)
        src, dst, destination = map(self.addressed, (self.src, self.dst, self.destination))
        flows = map(Flow, src, self.sport.tolist(), dst, self.dport.tolist())
        hops = self.addressed(self.hops)
        traces = [
            None if count == NONE else tuple(hops[start : start + count])
            for start, count in zip(self.hop_starts.tolist(), self.hop_count.tolist(), strict=True)
        ]
        count, segments, spurious = (
            _optional(column, int) for column in (self.count, self.segments, self.spurious)
        )
        rtt, least, weight = (_optional(c, float) for c in (self.rtt, self.min_rtt, self.weight))
        traced = (traces, destination, service, self.uncertain.tolist(), self.ts.tolist())
        return map(
            FlowEvidence, host, flows, count, segments, *traced, rtt, least, spurious, weight
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Table) and self.rows() == other.rows()

    def rows(self) -> list[tuple[Any, ...]]:
        """Give each row's FlowEvidence and then all of its MEASURES, with None for nan."""
        measures = (
            self.addressed(column) if name in ADDRESSED else _optional(column, float)
            for name, column in ((name, getattr(self, name)) for name in MEASURES)
        )
        return list(zip(self, *measures, strict=True))

    def named(self, numbers: Numbers) -> list[Any]:
        """Give the name of each number, and None for NONE."""
        names = self.names
        return [None if number < 0 else names[number] for number in numbers.tolist()]

    def addressed(self, numbers: Numbers) -> list[Any]:
        """Give the address of each number, and None for NONE."""
        used, places = numbered(numbers.astype(np.int64))
        known = self.addresses[used[used != NONE]].tolist()
        texts = np.array([*[None] * (len(used) - len(known)), *map(bytes.decode, known)], object)
        found: list[Any] = texts[places].tolist()
        return found

    @cached_property
    def hop_lengths(self) -> Ints:
        return np.maximum(self.hop_count, 0).astype(np.int64)

    @cached_property
    def hop_starts(self) -> Ints:
        return np.cumsum(self.hop_lengths) - self.hop_lengths

    def take(self, rows: Ints) -> Self:
        """Copy some rows, in that order."""
        columns = {name: column.take(rows) for name, column in self._columns()}
        hops = self.hops.take(spans(self.hop_starts[rows], self.hop_lengths[rows]))
        links = self.links
        if len(links):
            lengths = self.hop_count.astype(np.int64) + 1
            links = links.take(spans((np.cumsum(lengths) - lengths)[rows], lengths[rows]))
        return self._with(columns, hops=hops, links=links)

    def between(self, start: int, end: int) -> Self:
        """Give a run of rows, without a copy."""
        columns = {name: column[start:end] for name, column in self._columns()}
        before, within = self.hop_count[:start], self.hop_count[start:end]
        first, links = int(before.sum()) + len(before), int(within.sum()) + len(within)
        first_hop = first - np.count_nonzero(before != NONE)
        hops = self.hops[first_hop:][: links - np.count_nonzero(within != NONE)]
        return self._with(columns, hops=hops, links=self.links[first:][:links])

    def trimmed(self) -> Self:
        """Leave out the names, addresses and measures that no row has."""
        names, addresses = self._used(NAMED, self.names), self._used(_LOCATED, self.addresses)
        given = {name: c for name, c in self.measures.items() if MEASURES[name].given(c).any()}
        table = replace(self, measures=given)
        return table._with(
            table._renumbered(NAMED, np.cumsum(names) - 1)
            | table._renumbered(_LOCATED, np.cumsum(addresses) - 1),
            names=[self.names[number] for number in np.flatnonzero(names).tolist()],
            addresses=self.addresses[addresses],
        )

    @classmethod
    def joined(cls, tables: Sequence[Self]) -> Self:
        """Put tables end to end. Names and addresses are sorted, so numbers compare as they do."""
        tables = tables or [cls.blank()]
        names = sorted(dict.fromkeys(chain.from_iterable(table.names for table in tables)))
        numbers = dict(zip(names, range(len(names)), strict=True))
        addresses, places = _in_order(np.concatenate([table.addresses for table in tables]))
        ends = np.cumsum([len(table.addresses) for table in tables])
        each = [
            table._with(
                table._renumbered(NAMED, look_up(numbers, table.names))
                | table._renumbered(_LOCATED, own)
            )
            for table, own in zip(tables, np.split(places, ends[:-1]), strict=True)
        ]
        measures = dict.fromkeys(chain.from_iterable(table.measures for table in tables))
        columns = {
            name: np.concatenate([getattr(table, name) for table in each])
            for name in (*_ARRAYS, *measures)
        }
        return each[0]._with(columns, names=names, addresses=addresses)

    def _columns(self) -> Iterator[tuple[str, NDArray[Any]]]:
        return chain(((name, getattr(self, name)) for name in COLUMNS), self.measures.items())

    def _with(self, columns: dict[str, Any], **others: Any) -> Self:
        """Give a table that has these arrays in place of its own."""
        measures = dict(self.measures)
        for name, column in columns.items():
            (others if name in _ARRAYS else measures)[name] = column
        return replace(self, **others, measures=measures)

    def _used(self, columns: Sequence[str], listed: Sized) -> Mask:
        used = np.zeros(len(listed) + 1, bool)
        for name in filter(self.has, columns):
            used[getattr(self, name)] = True
        return used[:-1]

    def _renumbered(self, columns: Sequence[str], numbers: Ints) -> dict[str, Any]:
        new = np.append(numbers, NONE).astype(np.int32)
        return {name: new.take(getattr(self, name)) for name in filter(self.has, columns)}

    def encode(self) -> bytes:
        """Write a line of JSON with the names and each array's type and length, then the arrays."""
        arrays = {name: np.asarray(getattr(self, name), dtype) for name, dtype in _ARRAYS.items()}
        arrays |= {name: getattr(self, name) for name in (*_ALWAYS_STORED, "addresses")}
        more = {name: column for name, column in self.measures.items() if name not in arrays}
        header = {"names": self.names, "arrays": _shapes(arrays), "more": _shapes(more)}
        data = (array.tobytes() for array in (arrays | more).values())
        return b"".join([orjson.dumps(header), b"\n", *data])

    @classmethod
    def decode(cls, stored: bytes, offset: int = 0) -> Self:
        """Read what `encode` wrote, in any release. Measures of later ones are left out."""
        end = stored.index(b"\n", offset)
        header, offset = orjson.loads(stored[offset:end]), end + 1
        arrays: dict[str, Any] = {}
        for name, (dtype, length) in (header["arrays"] | header.get("more", {})).items():
            arrays[name] = np.frombuffer(stored, dtype, length, offset)
            offset += arrays[name].nbytes
        columns = {name: arrays.pop(name) for name in ("addresses", *_ARRAYS)}
        measures = {name: array for name, array in arrays.items() if name in MEASURES}
        return cls(header["names"], **columns, measures=measures)


def _shapes(arrays: dict[str, NDArray[Any]]) -> dict[str, tuple[str, int]]:
    return {name: (array.dtype.str, len(array)) for name, array in arrays.items()}


def _in_order(addresses: NDArray[np.bytes_]) -> tuple[NDArray[np.bytes_], Ints]:
    """Give the distinct addresses in order, and each one's place."""
    # As pairs of bytes they get a radix sort, which is four times as quick as comparing texts.
    pairs = (addresses.itemsize + 1) // 2
    digits = addresses.astype(f"S{2 * pairs}").view(">u2").reshape(-1, pairs)
    rising = np.lexsort(digits.astype(np.uint16).T[::-1])
    first, places = changes(addresses[rising]), np.empty_like(rising)
    places[rising] = np.cumsum(first) - 1
    return addresses[rising[first]], places


def _optional(values: Floats, kind: type) -> list[Any]:
    return [kind(value) if value == value else None for value in values.tolist()]

"""Events, or the flows that they are joined into, with an array for each field."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from itertools import chain, compress
from typing import Any, NamedTuple, Self

import numpy as np
import orjson
from numpy.typing import NDArray

from dropvote.arrays import NONE, Floats, Ints, Mask, look_up, spans
from dropvote.events import Flow, Hops

Numbers = NDArray[Any]  # whole ones, in as few bytes as they need


class Kind(IntEnum):
    """What a row is. Once joined, a REPORT is a retransmitting flow and a HEARTBEAT is a host."""

    REPORT = 0
    SAMPLE = 1
    SLOW_PATH = 2
    HEARTBEAT = 3
    PATH = 4


NAMED = ("host", "src", "dst", "destination", "service")  # places in `names`, as `hops` are
MEASURED = ("ts", "count", "segments", "spurious", "rtt", "min_rtt", "weight")
COLUMNS = {
    **dict.fromkeys(MEASURED, "<f8"),
    **dict.fromkeys(NAMED, "<i4"),
    **dict.fromkeys(("sport", "dport"), "<u2"),
    "hop_count": "<i2",
    "kind": "i1",
    "uncertain": "?",
}
_STORED = {**COLUMNS, "hops": "<i4", "links": "<i4"}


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
    """The columns mean what FlowEvidence's fields do. A missing value is nan, or else NONE."""

    names: list[str]
    ts: Floats
    count: Floats
    segments: Floats
    spurious: Floats
    rtt: Floats
    min_rtt: Floats
    weight: Floats
    host: Numbers
    src: Numbers
    dst: Numbers
    destination: Numbers
    service: Numbers
    sport: Numbers
    dport: Numbers
    hop_count: Numbers
    kind: Numbers
    uncertain: Mask
    hops: Numbers  # of one row after another
    links: Numbers  # likewise, one more than its hops. Empty until they are looked up.

    @classmethod
    def blank(cls, rows: int = 0) -> Self:
        columns: dict[str, Any] = {name: np.zeros(rows, dtype) for name, dtype in COLUMNS.items()}
        for name in ("segments", "spurious", "rtt", "min_rtt", "weight"):
            columns[name][:] = np.nan
        for name in (*NAMED, "hop_count"):
            columns[name][:] = NONE
        return cls([], **columns, hops=np.zeros(0, np.int32), links=np.zeros(0, np.int32))

    def __len__(self) -> int:
        return len(self.kind)

    def __iter__(self) -> Iterator[FlowEvidence]:
        host, src, dst, destination, service = (self.text(getattr(self, name)) for name in NAMED)
        flows = map(Flow, src, self.sport.tolist(), dst, self.dport.tolist())
        hops = self.text(self.hops)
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
        return isinstance(other, Table) and list(self) == list(other)

    def text(self, numbers: Numbers) -> list[Any]:
        """Give the name of each number, and None for NONE."""
        names = self.names
        return [None if number < 0 else names[number] for number in numbers.tolist()]

    @cached_property
    def hop_lengths(self) -> Ints:
        return np.maximum(self.hop_count, 0).astype(np.int64)

    @cached_property
    def hop_starts(self) -> Ints:
        return np.cumsum(self.hop_lengths) - self.hop_lengths

    def take(self, rows: Ints) -> Self:
        """Copy some rows, in that order."""
        columns = {name: getattr(self, name).take(rows) for name in COLUMNS}
        hops = self.hops.take(spans(self.hop_starts[rows], self.hop_lengths[rows]))
        links = self.links
        if len(links):
            lengths = self.hop_count.astype(np.int64) + 1
            links = links.take(spans((np.cumsum(lengths) - lengths)[rows], lengths[rows]))
        return type(self)(self.names, **columns, hops=hops, links=links)

    def between(self, start: int, end: int) -> Self:
        """Give a run of rows, without a copy."""
        columns = {name: getattr(self, name)[start:end] for name in COLUMNS}
        before, within = self.hop_count[:start], self.hop_count[start:end]
        first, links = int(before.sum()) + len(before), int(within.sum()) + len(within)
        first_hop = first - np.count_nonzero(before != NONE)
        hops = self.hops[first_hop:][: links - np.count_nonzero(within != NONE)]
        return type(self)(self.names, **columns, hops=hops, links=self.links[first:][:links])

    def trimmed(self) -> Self:
        """Leave out the names that no row has."""
        used = np.zeros(len(self.names) + 1, bool)
        for name in (*NAMED, "hops"):
            used[getattr(self, name)] = True
        return self._renamed(list(compress(self.names, used.tolist())), np.cumsum(used[:-1]) - 1)

    @classmethod
    def joined(cls, tables: Sequence[Self]) -> Self:
        """Put tables end to end. The names come in order, so that their numbers sort as they do."""
        names = sorted(dict.fromkeys(chain.from_iterable(table.names for table in tables)))
        numbers = dict(zip(names, range(len(names)), strict=True))
        tables = [table._renamed(names, look_up(numbers, table.names)) for table in tables]
        tables = tables or [cls.blank()]
        columns = {name: np.concatenate([getattr(t, name) for t in tables]) for name in _STORED}
        return cls(names, **columns)

    def _renamed(self, names: list[str], numbers: Ints) -> Self:
        new = np.append(numbers, NONE).astype(np.int32)
        columns: dict[str, Any] = {name: new.take(getattr(self, name)) for name in (*NAMED, "hops")}
        return replace(self, names=names, **columns)

    def encode(self) -> bytes:
        """Write a line of JSON with the names and the arrays' lengths, and then the arrays."""
        arrays = {name: np.asarray(getattr(self, name), dtype) for name, dtype in _STORED.items()}
        lengths = {name: len(array) for name, array in arrays.items()}
        header = orjson.dumps({"names": self.names, "lengths": lengths})
        return b"".join([header, b"\n", *(array.tobytes() for array in arrays.values())])

    @classmethod
    def decode(cls, stored: bytes) -> Self:
        end = stored.index(b"\n")
        header, offset = orjson.loads(stored[:end]), end + 1
        arrays: dict[str, Any] = {}
        for name, length in header["lengths"].items():
            arrays[name] = np.frombuffer(stored, _STORED[name], length, offset)
            offset += arrays[name].nbytes
        return cls(header["names"], **arrays)


def _optional(values: Floats, kind: type) -> list[Any]:
    return [kind(value) if value == value else None for value in values.tolist()]

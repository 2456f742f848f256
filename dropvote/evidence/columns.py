"""From events to the columns of a table."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import chain, groupby
from operator import attrgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dropvote.arrays import NONE
from dropvote.events import Event, Heartbeat, Path, Retransmission, Sample, SlowPath
from dropvote.evidence.numbering import Numbering
from dropvote.evidence.table import COLUMNS, NAMED, Kind, Numbers, Table
from dropvote.validation import EVENT_OF

KINDS: dict[type[Event], Kind] = {
    Retransmission: Kind.REPORT,
    Sample: Kind.SAMPLE,
    SlowPath: Kind.SLOW_PATH,
    Heartbeat: Kind.HEARTBEAT,
    Path: Kind.PATH,
}


def tabulate(events: Iterable[Event]) -> Table:
    """Give a row for each event, in no particular order."""
    addresses = Numbering()
    columns = Columns(addresses)
    columns.add(events)
    return columns.table(np.array(list(map(str.encode, addresses.texts())), np.bytes_))


class Columns:
    """Takes events, or parsed lines, some at a time."""

    def __init__(self, addresses: Numbering) -> None:
        self._addresses, self._names = addresses, Numbering()
        self.rows = 0
        self._pieces: dict[str, list[tuple[slice, Any]]] = defaultdict(list)

    def add(self, events: Iterable[Any]) -> None:
        by_kind: dict[type[Event], list[Any]] = defaultdict(list)
        for kind, alike in groupby(events, type):
            by_kind[EVENT_OF.get(kind, kind)] += alike
        for kind, rows in by_kind.items():
            place = slice(self.rows, self.rows + len(rows))
            self.rows = place.stop
            self._pieces["kind"].append((place, KINDS[kind]))
            for name, column in _columns(kind, rows, self._names, self._addresses):
                self._pieces[name].append((place, column))

    def table(self, addresses: NDArray[np.bytes_]) -> Table:
        """`addresses` has the text of each of their numbers."""
        table = Table.blank(self.rows)
        for name in COLUMNS:
            self._fill(getattr(table, name), name)
        table.destination = np.where(table.destination == NONE, table.dst, table.destination)
        table.names, table.addresses = self._names.texts(), addresses
        table.hops = np.concatenate([table.hops, *(hops for _, hops in self._pieces["hops"])])
        return table

    def wire_sources(self) -> Numbers:
        """Give the one address of an event that a table has no use for."""
        return self._fill(np.full(self.rows, NONE), "wire_source")

    def _fill(self, column: Numbers, name: str) -> Numbers:
        for place, piece in self._pieces[name]:
            column[place] = piece
        return column


def _columns(
    kind: type[Event], rows: list[Any], names: Numbering, addresses: Numbering
) -> Iterator[tuple[str, Any]]:
    for field in kind._fields:
        if field not in (*COLUMNS, "flow", "wire", "hops", "retransmitted"):
            continue
        values = list(map(attrgetter(field), rows))
        if values[0] is None and values.count(None) == len(values):
            continue
        if field in NAMED:
            yield field, names.numbers(values)
        elif field == "flow":
            for end in ("src", "dst"):
                yield end, addresses.numbers(map(attrgetter(end), values))
            for port in ("sport", "dport"):
                yield port, np.fromiter(map(attrgetter(port), values), np.uint16)
        elif field == "wire":
            yield "destination", addresses.numbers([wire and wire.dst for wire in values])
            yield "wire_source", addresses.numbers([wire and wire.src for wire in values])
        elif field == "hops":
            yield "hop_count", np.fromiter(map(len, values), np.int16)
            yield "hops", addresses.numbers(chain.from_iterable(values))
        else:
            yield "count" if field == "retransmitted" else field, np.fromiter(values, np.float64)

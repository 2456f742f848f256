"""From events to the columns of a table."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import chain, groupby
from operator import attrgetter
from typing import Any

import numpy as np

from dropvote.arrays import NONE
from dropvote.events import Event, Heartbeat, Path, Retransmission, Sample, SlowPath
from dropvote.evidence.table import NAMED, Kind, Numbers, Table
from dropvote.validation import EVENT_OF

KINDS: dict[type[Event], Kind] = {
    Retransmission: Kind.REPORT,
    Sample: Kind.SAMPLE,
    SlowPath: Kind.SLOW_PATH,
    Heartbeat: Kind.HEARTBEAT,
    Path: Kind.PATH,
}


class _Numbering(dict[str | None, int]):
    """Numbers texts as they come."""

    def __init__(self) -> None:
        super().__init__({None: NONE})

    def __missing__(self, text: str) -> int:
        number = self[text] = len(self) - 1
        return number

    def numbers(self, texts: Iterable[str | None]) -> Numbers:
        return np.fromiter(map(self.__getitem__, texts), np.int32)

    def texts(self) -> list[Any]:
        return list(self)[1:]


def tabulate(events: Iterable[Event]) -> Table:
    """Give a row for each event, in no particular order."""
    columns = Columns()
    columns.add(events)
    return columns.unaddressed().with_addresses(columns.addresses.texts())


class Columns:
    """Takes events, or parsed lines, some at a time."""

    def __init__(self) -> None:
        self.addresses, self._names = _Numbering(), _Numbering()
        self._rows = 0
        self._pieces: list[tuple[str, slice, Any]] = []
        self._hops = [np.zeros(0, np.int32)]

    def add(self, events: Iterable[Any]) -> None:
        by_kind: dict[type[Event], list[Any]] = defaultdict(list)
        for kind, alike in groupby(events, type):
            by_kind[EVENT_OF.get(kind, kind)] += alike
        for kind, rows in by_kind.items():
            place = slice(self._rows, self._rows + len(rows))
            self._rows = place.stop
            self._pieces.append(("kind", place, KINDS[kind]))
            for name, column in _columns(kind, rows, self._names, self.addresses):
                if name == "hops":
                    self._hops.append(column)
                else:
                    self._pieces.append((name, place, column))

    def unaddressed(self) -> Table:
        """Give the table, whose numbers of addresses are those of `addresses`."""
        table = Table.blank(self._rows)
        for name, place, column in self._pieces:
            getattr(table, name)[place] = column
        table.destination = np.where(table.destination == NONE, table.dst, table.destination)
        table.names, table.hops = self._names.texts(), np.concatenate(self._hops)
        return table


def _columns(
    kind: type[Event], rows: list[Any], names: _Numbering, addresses: _Numbering
) -> Iterator[tuple[str, Any]]:
    for field in kind._fields:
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
            addresses.numbers([wire.src for wire in values if wire])  # so that they are checked
        elif field == "hops":
            yield "hop_count", np.fromiter(map(len, values), np.int16)
            yield "hops", addresses.numbers(chain.from_iterable(values))
        else:
            yield "count" if field == "retransmitted" else field, np.array(values, np.float64)

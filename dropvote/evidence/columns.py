"""From events to the columns of a table."""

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
    table, addresses = as_given(events)
    return table.with_addresses(addresses)


def as_given(events: Iterable[Any]) -> tuple[Table, list[str]]:
    """The same for events or parsed lines, with the table's addresses apart and unchecked."""
    by_kind: dict[type[Event], list[Any]] = {kind: [] for kind in KINDS}
    for kind, alike in groupby(events, type):
        by_kind[EVENT_OF.get(kind, kind)] += alike
    table = Table.blank(sum(map(len, by_kind.values())))
    names, addresses, start = _Numbering(), _Numbering(), 0
    for kind, rows in by_kind.items():
        if rows:
            place, start = slice(start, start + len(rows)), start + len(rows)
            table.kind[place] = KINDS[kind]
            for name, column in _columns(kind, rows, names, addresses):
                if name == "hops":
                    table.hops = np.append(table.hops, column)
                else:
                    getattr(table, name)[place] = column
    table.destination = np.where(table.destination == NONE, table.dst, table.destination)
    table.names = names.texts()
    return table, addresses.texts()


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
            yield "count" if field == "retransmitted" else field, values

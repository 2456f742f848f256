"""From events to the columns of a table."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import chain, groupby
from operator import attrgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dropvote.arrays import NONE, look_up
from dropvote.events import Event, Heartbeat, Path, Retransmission, Sample, SlowPath
from dropvote.evidence.measures import MEASURES
from dropvote.evidence.numbering import Numbering
from dropvote.evidence.table import COLUMNS, NAMED, Kind, Numbers, Table
from dropvote.fields import Field, fields_of
from dropvote.validation import EVENT_OF

KINDS: dict[type[Event], Kind] = {
    Retransmission: Kind.REPORT,
    Sample: Kind.SAMPLE,
    SlowPath: Kind.SLOW_PATH,
    Heartbeat: Kind.HEARTBEAT,
    Path: Kind.PATH,
}
_FIELDS = {kind: fields_of(kind) for kind in KINDS}


def tabulate(events: Iterable[Event]) -> Table:
    """Give a row for each event, in no particular order."""
    addresses = Numbering()
    columns = Columns(addresses)
    columns.add(events)
    return columns.table(np.array(list(map(str.encode, addresses.texts())), np.bytes_))


class Columns:
    """Builds a table's columns in pieces, from events or from lines that msgspec has parsed."""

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
        """Put the pieces together. `addresses` gives the text for each address's number."""
        table = Table.blank(self.rows)
        for name in (*COLUMNS, *MEASURES):
            if name in self._pieces:
                self._fill(table.writable(name), name)
        table.destination = np.where(table.destination == NONE, table.dst, table.destination)
        table.names, table.addresses = self._names.texts(), addresses
        table.hops = np.concatenate([table.hops, *(hops for _, hops in self._pieces["hops"])])
        return table

    def wire_sources(self) -> Numbers:
        """Give the source addresses after NAT. A table does not keep them, but they are checked."""
        return self._fill(np.full(self.rows, NONE), "wire_source")

    def _fill(self, column: Numbers, name: str) -> Numbers:
        for place, piece in self._pieces[name]:
            column[place] = piece
        return column


def _columns(
    kind: type[Event], rows: list[Any], names: Numbering, addresses: Numbering
) -> Iterator[tuple[str, Any]]:
    for field in _FIELDS[kind]:
        values = list(map(attrgetter(field.name), rows))
        if values[0] is field.default and values.count(field.default) == len(values):
            continue
        if field.name in NAMED:
            yield field.name, names.numbers(values)
        elif field.name == "flow":
            for end in ("src", "dst"):
                yield end, addresses.numbers(map(attrgetter(end), values))
            for port in ("sport", "dport"):
                yield port, np.fromiter(map(attrgetter(port), values), np.uint16)
        elif field.name == "wire":
            yield "destination", addresses.numbers([wire and wire.dst for wire in values])
            yield "wire_source", addresses.numbers([wire and wire.src for wire in values])
        elif field.name == "hops":
            yield "hop_count", np.fromiter(map(len, values), np.int16)
            yield "hops", addresses.numbers(chain.from_iterable(values))
        else:
            yield field.key, _measured(field, values, addresses)


def _measured(field: Field, values: list[Any], addresses: Numbering) -> NDArray[Any]:
    if field.address:
        return addresses.numbers(values)
    if field.key in MEASURES and MEASURES[field.key].dtype == "i1":
        places = {value: place for place, value in enumerate(field.among or (False, True))}
        return look_up(places, values)
    return np.fromiter(values, np.float64, len(values))

"""From events to the columns of a table."""

from collections.abc import Callable, Iterable, Sequence
from itertools import chain, groupby
from typing import Any

import numpy as np

from dropvote.arrays import NONE
from dropvote.events import Event, Heartbeat, Path, Retransmission, Sample, SlowPath
from dropvote.evidence.table import Kind, Numbers, Table

KINDS: dict[type[Event], Kind] = {
    Retransmission: Kind.REPORT,
    Sample: Kind.SAMPLE,
    SlowPath: Kind.SLOW_PATH,
    Heartbeat: Kind.HEARTBEAT,
    Path: Kind.PATH,
}


class _Names(dict[str | None, int]):
    """Numbers names as they come."""

    def __missing__(self, name: str) -> int:
        number = self[name] = len(self) - 1
        return number

    def numbers(self, names: Iterable[str | None]) -> Numbers:
        return np.fromiter(map(self.__getitem__, names), np.int32)


def tabulate(events: Iterable[Event]) -> Table:
    """Give a row for each event, in no particular order."""
    by_kind: dict[type[Event], list[Event]] = {kind: [] for kind in KINDS}
    for kind, alike in groupby(events, type):
        by_kind[kind] += alike
    table, names = Table.blank(sum(map(len, by_kind.values()))), _Names({None: NONE})
    start, hops = 0, [table.hops]
    for kind, rows in by_kind.items():
        place, start = slice(start, start + len(rows)), start + len(rows)
        table.kind[place] = KINDS[kind]
        for field, values in zip(kind._fields, zip(*rows, strict=True), strict=False):
            if field == "hops":
                table.hop_count[place] = list(map(len, values))
                hops.append(names.numbers(chain.from_iterable(values)))
            elif values[0] is not None or values.count(None) < len(values):
                for name, column in _columns(field, values, names.numbers).items():
                    getattr(table, name)[place] = column
    table.destination = np.where(table.destination == NONE, table.dst, table.destination)
    table.names, table.hops = [name for name in names if name is not None], np.hstack(hops)
    return table


def _columns(
    field: str, values: Sequence[Any], number: Callable[[Iterable[Any]], Numbers]
) -> dict[str, Any]:
    if field in ("host", "service"):
        return {field: number(values)}
    if field == "flow":
        src, sport, dst, dport = zip(*values, strict=True)
        return {"src": number(src), "sport": sport, "dst": number(dst), "dport": dport}
    if field == "wire":
        return {"destination": number([wire and wire.dst for wire in values])}
    return {"count" if field == "retransmitted" else field: values}

"""Many Kafka records at once, into a table.

Making an event object takes longer than parsing its line, so lines that are plainly valid go
straight into columns. If there is any doubt about a line, its record and a few around it are read
again by `decode_record`, which is slower and exact.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from msgspec import DecodeError

from dropvote import limits
from dropvote.arrays import NONE, Mask
from dropvote.codec import Rejected, decode_record
from dropvote.evidence.columns import Columns, tabulate
from dropvote.evidence.measures import MEASURED_FIELDS
from dropvote.evidence.numbering import AddressBook
from dropvote.evidence.table import ADDRESSED, Table
from dropvote.validation import parse_lines

_IN_CACHE = 128_000  # bytes of lines that become columns while the processor has them at hand
_NEWLINE, _OPEN, _CLOSE = b"\n{}"
_SQUARE_TO_CURLY = ord("[") ^ ord("{")  # one bit


class Lines:
    """Gathers the events of some records."""

    def __init__(self, book: AddressBook) -> None:
        self._book, self._columns = book, Columns(book)
        self._records: list[bytes] = []
        self._rejected: dict[int, list[Rejected]] = {}
        self._parsed: list[Any] = []
        self._size = 0  # in bytes, of those
        self._cuts = [(0, 0)]  # records and rows, each time that lines became columns

    def add(self, records: Sequence[bytes]) -> Iterator[Sequence[Any]]:
        """Take in some records, and yield their events in runs.

        A run may hold parsed lines, which have an event's attributes but may yet be rejected.
        """
        start = 0
        for end, record in enumerate(records, 1):
            self._size += len(record)
            if self._size >= _IN_CACHE or end == len(records):
                yield self._add(records[start:end])
                start = end

    def _add(self, records: Sequence[bytes]) -> list[Any]:
        if (parsed := _parse(records)) is None:
            parsed = self._decode(records, len(self._records))
        self._records += records
        self._parsed += parsed
        if self._size >= _IN_CACHE:
            self._make_columns()
        return parsed

    def _make_columns(self) -> None:
        self._columns.add(self._parsed)
        self._cuts.append((len(self._records), self._columns.rows))
        self._parsed, self._size = [], 0

    def _decode(self, records: Sequence[bytes], first: int) -> list[Any]:
        events = []
        for place, (some, rejected) in enumerate(map(decode_record, records), first):
            events += some
            if rejected:
                self._rejected[place] = rejected
        return events

    def table(self) -> tuple[Table, dict[int, list[Rejected]]]:
        """Give the valid events, and the bad lines by their record's place."""
        self._make_columns()
        table = self._columns.table(self._book.addresses())
        records, rows = np.array(self._cuts).T
        run = np.repeat(np.arange(len(rows) - 1), np.diff(rows))
        if not len(doubted := np.unique(run[_doubtful(table, self._columns)])):
            return table.trimmed(), self._rejected
        tables = [table.take(np.flatnonzero(~np.isin(run, doubted))).trimmed()]
        for start, end in zip(records[doubted].tolist(), records[doubted + 1], strict=True):
            tables.append(tabulate(self._decode(self._records[start:end], start)))
        return Table.joined(tables), dict(sorted(self._rejected.items()))


def _parse(records: Sequence[bytes]) -> list[Any] | None:
    """Parse all lines at once. Give None if any is malformed, or might be past a limit."""
    if max(map(len, records)) > limits.MAX_RECORD_BYTES:
        return None
    lines = b"\n".join([b"", *[record.removesuffix(b"\n") for record in records], b""])
    text = np.frombuffer(lines, np.uint8)
    breaks = np.flatnonzero(text == _NEWLINE)
    brackets = np.searchsorted(np.flatnonzero(text | _SQUARE_TO_CURLY == _OPEN), breaks)
    # No value has "}" before "{", so none can then run on from one line to the next.
    plain = (text[breaks[:-1] + 1] == _OPEN) & (text[breaks[1:] - 1] == _CLOSE)
    plain &= breaks[1:] - breaks[:-1] <= limits.MAX_EVENT_BYTES + 1
    plain &= brackets[1:] - brackets[:-1] <= limits.MAX_NESTING
    try:
        parsed = parse_lines(lines) if plain.all() else []
    except (DecodeError, UnicodeError):
        return None
    return parsed if len(parsed) == len(plain) else None


def _doubtful(table: Table, columns: Columns) -> Mask:
    """Mark the rows that `decode_record` would refuse or change."""
    doubtful = np.zeros(len(table), bool)
    for name, part in table.measures.items():
        if whole := MEASURED_FIELDS[name].part_of:
            doubtful |= part > getattr(table, whole)
    traced, ends = table.hop_lengths > 0, table.hop_starts + table.hop_lengths
    doubtful[traced] |= table.hops[ends[traced] - 1] == NONE
    if (misspelled := np.append(table.addresses == b"", False)).any():
        for numbers in (columns.wire_sources(), *(getattr(table, name) for name in ADDRESSED)):
            doubtful |= misspelled[numbers]
        doubtful[np.searchsorted(ends, np.flatnonzero(misspelled[table.hops]), "right")] = True
    return doubtful

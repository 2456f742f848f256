"""Many Kafka records at once, into a table.

An event object costs more than its parsing, so lines that are plainly valid never become one. Where
there is any doubt, `decode_record` has the say.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from msgspec import DecodeError

from dropvote import limits
from dropvote.arrays import NONE
from dropvote.codec import Rejected, decode_record
from dropvote.evidence.columns import Columns, tabulate
from dropvote.evidence.table import Table
from dropvote.validation import checked_address, parse_line

_IN_CACHE = 500  # parsed lines that become columns while the processor still has them at hand


class Lines:
    """Gathers the events of some records."""

    def __init__(self) -> None:
        self._columns, self._size = Columns(), 0
        self._parsed: list[Any] = []
        self._records: list[bytes | None] = []
        self._rejected: dict[int, list[Rejected]] = {}

    def __len__(self) -> int:
        return self._size

    def add(self, record: bytes | None) -> Sequence[Any]:
        """Give the record's events, or lines with the same attributes that may yet be refused."""
        if (parsed := _parse(record)) is None:
            parsed, rejected = decode_record(record)
            if rejected:
                self._rejected[len(self._records)] = rejected
        self._records.append(record)
        self._parsed += parsed
        self._size += len(parsed)
        if len(self._parsed) >= _IN_CACHE:
            self._columns.add(self._parsed)
            self._parsed.clear()
        return parsed

    def table(self) -> tuple[Table, dict[int, list[Rejected]]]:
        """Give the valid events, and the bad lines by their record's place."""
        self._columns.add(self._parsed)
        table, addresses = self._columns.unaddressed(), self._columns.addresses.texts()
        if _needs_no_check(table, addresses):
            return table.with_addresses(addresses), self._rejected
        decoded = list(map(decode_record, self._records))
        table = tabulate(event for events, _ in decoded for event in events)
        return table, {place: rejected for place, (_, rejected) in enumerate(decoded) if rejected}


def _parse(record: bytes | None) -> Sequence[Any] | None:
    if not record or len(record) > limits.MAX_RECORD_BYTES:
        return None
    lines = record.removesuffix(b"\n").split(b"\n")
    if len(record) > limits.MAX_EVENT_BYTES and max(map(len, lines)) > limits.MAX_EVENT_BYTES:
        return None
    for line in lines:
        if line.count(b"{") + line.count(b"[") > limits.MAX_NESTING:
            return None
    try:
        return list(map(parse_line, lines))
    except (DecodeError, UnicodeError):
        return None


def _needs_no_check(table: Table, addresses: list[str]) -> bool:
    """Say whether `decode_record` would neither refuse nor change any of the parsed lines."""
    lasts = (table.hop_starts + table.hop_lengths - 1)[table.hop_lengths > 0]
    return bool(
        table.hop_count.max(initial=0) <= limits.MAX_HOPS
        and not np.any(table.hops[lasts] == NONE)
        and not np.any(table.spurious > table.count)
        and list(map(checked_address, addresses)) == addresses
    )

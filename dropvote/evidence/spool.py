"""Events that wait on disk, sorted by epoch, so that memory need hold only one epoch."""

import sqlite3
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any

from msgspec import msgpack

from dropvote.errors import UserError
from dropvote.events import TYPES, Event
from dropvote.evidence.tally import Tally

_LOOSE_EVENTS = 10_000  # of all epochs together, that wait in memory before they are written

# A piece has a list for each type of event.
_PIECE: Any = tuple.__class_getitem__(tuple(list.__class_getitem__(kind) for kind in TYPES))
_DECODER = msgpack.Decoder(_PIECE)


class Spool:
    """Takes events in any order. Every method raises UserError if the disk fails or is full."""

    def __init__(self) -> None:
        # With no name, SQLite makes a file only once its cache overflows, and leaves none behind.
        self._database = sqlite3.connect("")
        self._database.executescript(
            "PRAGMA journal_mode = OFF;"
            "CREATE TABLE pieces (start INTEGER, events BLOB);"
            "CREATE INDEX by_epoch ON pieces (start);"
        )
        self._loose: dict[int, list[Event]] = defaultdict(list)
        self._loose_events = 0

    def add(self, start: int, event: Event) -> None:
        """Keep an event of the epoch that begins at `start`."""
        self._loose[start].append(event)
        self._loose_events += 1
        if self._loose_events >= _LOOSE_EVENTS:
            pieces = ((start, _piece(events)) for start, events in self._loose.items())
            with self._disk() as database:
                database.executemany("INSERT INTO pieces VALUES (?, ?)", pieces)
            self._loose.clear()
            self._loose_events = 0

    def tally(self, start: int, end: int) -> Tally:
        """Give an epoch's events, which stay here too."""
        tally = Tally(start, end)
        tally.extend(self._loose.get(start, ()))
        with self._disk() as database:
            for (piece,) in database.execute("SELECT events FROM pieces WHERE start = ?", [start]):
                tally.extend(chain.from_iterable(_DECODER.decode(piece)))
        return tally

    def forget_through(self, last_start: int) -> None:
        """Drop the events of an epoch, and of all before it."""
        for start in [start for start in self._loose if start <= last_start]:
            self._loose_events -= len(self._loose.pop(start))
        with self._disk() as database:
            database.execute("DELETE FROM pieces WHERE start <= ?", [last_start])

    def close(self) -> None:
        self._database.close()

    @contextmanager
    def _disk(self) -> Iterator[sqlite3.Connection]:
        try:
            with self._database:
                yield self._database
        except sqlite3.OperationalError as error:
            raise UserError(
                f"Cannot keep the events in a temporary file: {error}. "
                "Set TMPDIR to a directory with as much room as the input takes."
            ) from None


def _piece(events: list[Event]) -> bytes:
    return msgpack.encode([[each for each in events if type(each) is kind] for kind in TYPES])

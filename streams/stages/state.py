"""A stage's state as it lies in a table: records in tumbling windows, and a checkpoint.

Kafka writes them one by one. So each record is named by the offset that the stage had read up to,
and counts only while the newest checkpoint lists it. All that happens between two checkpoints thus
takes effect together, or not at all.
"""

import zlib
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import orjson

from streams.epochs.window import Key, Span
from streams.records.envelope import VERSION, check_version

Changes = list[tuple[Key, bytes | None]]  # None deletes

NO_WINDOW = (0, 0)


def _offset(key: Key) -> int:
    return int(key[0].split("/")[1])


def _kind(key: Key) -> str:
    return key[0].partition("/")[0]


class State:
    def __init__(self, table: Mapping[Key, bytes]) -> None:
        """Carry on from the table's newest checkpoint. Raises UserError for a newer format."""
        self._obsolete = sorted((key for key in table if key[1] == NO_WINDOW), key=_offset)
        self.stored: dict[str, Any] = {"v": VERSION, "offset": 0}  # the checkpoint's fields
        if self._obsolete:
            self.stored = orjson.loads(zlib.decompress(table[self._obsolete[-1]]))
        check_version(self.stored["v"], "The stream's checkpoint")
        self.offset: int = self.stored["offset"]  # of the record being read, or else of the next
        self._held: dict[str, dict[Span, dict[Key, bytes]]] = defaultdict(dict)
        self._written: dict[Key, bytes] = {}
        self._leftovers: set[Key] = set()  # of writes that a crash cut off

        since = {(kind, tuple(span)): at for kind, span, at in self.stored.get("held", ())}
        unlisted = 0 if self.stored["v"] == 1 else self.offset
        for key in sorted(table.keys() - self._obsolete, key=lambda key: (_offset(key), key)):
            if since.get((_kind(key), key[1]), unlisted) <= _offset(key) < self.offset:
                self._held[_kind(key)].setdefault(key[1], {})[key] = table[key]
            else:
                self._leftovers.add(key)

    @property
    def has_new_records(self) -> bool:
        return bool(self._written)

    def spans(self, kind: str) -> list[Span]:
        """Give the windows that hold records of a kind, in the order that they came."""
        held = self._held[kind]
        return sorted(held, key=lambda span: (_offset(next(iter(held[span]))), span))

    def records(self, kind: str, span: Span) -> list[bytes]:
        return list(self._held[kind].get(span, {}).values())

    def hold(self, kind: str, span: Span, *records: bytes) -> None:
        """Add records to a window. For one kind and window, call it at most once an offset."""
        for number, record in enumerate(records):
            key = (f"{kind}/{self.offset}/{number}", span)
            self._held[kind].setdefault(span, {})[key] = self._written[key] = record

    def release(self, kind: str, span: Span) -> list[bytes]:
        """Take a window's records of a kind out."""
        records = self._held[kind].pop(span, {})
        self._obsolete += [key for key in records if self._written.pop(key, None) is None]
        return list(records.values())

    def changes(self, fields: Mapping[str, Any]) -> Changes:
        """Give the table's next writes. If a crash cuts them off anywhere, the state is valid."""
        held = [
            (kind, span, _offset(next(iter(records))))
            for kind, windows in self._held.items()
            for span, records in windows.items()
        ]
        stored = orjson.dumps({"v": VERSION, "offset": self.offset, "held": held, **fields})
        checkpoint = (f"checkpoint/{self.offset}", NO_WINDOW)
        # Only leftovers from before this checkpoint are deleted. A stalled worker may yet write a
        # later checkpoint that lists the others.
        passed = {key for key in self._leftovers if _offset(key) < self.offset}
        self._leftovers -= passed
        obsolete = self._obsolete + [
            key for key in passed if key not in self._held[_kind(key)].get(key[1], ())
        ]
        writes = {**self._written, checkpoint: zlib.compress(stored, 1)}
        self._written, self._obsolete = {}, [checkpoint]
        return [*writes.items(), *((key, None) for key in obsolete if key not in writes)]

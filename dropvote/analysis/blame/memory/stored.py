"""What the memory holds between two epochs, and its stored form."""

import io
import logging
import math
import zlib
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import orjson
from numpy.typing import NDArray

from dropvote.analysis.blame import constants as c
from dropvote.analysis.blame.memory.connections import Connections
from dropvote.analysis.blame.memory.history import Record
from dropvote.analysis.blame.memory.totals import Totals
from dropvote.arrays import Ints

log = logging.getLogger(__name__)

VERSION = 3
_READABLE = (2, VERSION)  # version 2 has shorter records, and ends with the arrays


@dataclass
class Stored:
    """A line of JSON, the arrays, `last_heard` compressed, and a checksum."""

    end: int = 0  # of the last epoch in it
    totals: Totals = field(default_factory=Totals)
    connections: Connections = field(default_factory=Connections)
    records: list[Record] = field(default_factory=list)
    stuck: Ints = field(default_factory=lambda: np.zeros((0, 2), np.int64))  # a flow, and when
    # A key, a time, and the log of the odds that a link's queue is full, or that a cable loses.
    odds: Ints = field(default_factory=lambda: np.zeros((0, 3), np.int64))
    usual_rate: float = 0.0  # the background's
    usual_epochs: int = 0  # that it is the mean of
    roll: str = ""  # the digest of the topology whose devices `last_heard` has
    last_heard: Ints = field(default_factory=lambda: np.zeros(0, np.int64))

    def encode(self) -> bytes:
        records = [tuple(vars(record).values()) for record in self.records[: c.MAX_RECORDS]]
        while len(orjson.dumps(records)) > c.MAX_RECORD_BYTES:
            del records[len(records) * 3 // 4 :]
        arrays: list[NDArray[Any]] = [self.stuck, *self.totals, *self.connections]
        header = {"v": VERSION, "end": self.end, "records": records, "rows": list(map(len, arrays))}
        header["more"] = [self.usual_rate, self.usual_epochs, self.roll, self.odds.tolist()]
        parts = [
            *(array.tobytes() for array in arrays),
            zlib.compress(self.last_heard.tobytes(), 1),
        ]
        stored = b"".join([orjson.dumps(header), b"\n", *parts])
        return stored + _checksum(stored)

    @classmethod
    def decode(cls, stored: bytes, now: int) -> Self:
        """Give what still holds at a time. What cannot be read is dropped: it only helps."""
        try:
            kept = cls._read(stored) if stored else cls()
        except (KeyError, TypeError, ValueError, zlib.error) as error:
            log.warning("The memory of earlier epochs cannot be read, and starts afresh: %s", error)
            return cls()
        if now < kept.end:
            return cls()
        if now - kept.end > c.LONGEST_GAP:
            kept.totals, kept.connections = Totals(), Connections()
            for record in kept.records:
                record.clearing = 0.0
        kept.odds = kept.odds[now - kept.odds[:, 1] < c.LONGEST_GAP]
        kept.records = [
            record
            for record in kept.records
            if now - record.blamed_at < c.AWAITS_REPAIR
            and now - (record.repaired_at or now) < c.LISTS_REPAIR
        ]
        return kept

    @classmethod
    def _read(cls, stored: bytes) -> Self:
        file = io.BytesIO(stored[:-4])
        header = orjson.loads(file.readline())
        if header["v"] not in _READABLE:
            raise ValueError(f"its format version is {header['v']!r}")
        if stored[-4:] != _checksum(stored[:-4]):
            raise ValueError("its checksum is wrong")
        empties: list[NDArray[Any]] = [cls().stuck, *Totals(), *Connections()]
        arrays: list[Any] = [
            np.frombuffer(file.read(_bytes(empty, rows)), empty.dtype).reshape(
                rows, *empty.shape[1:]
            )
            for empty, rows in zip(empties, header["rows"], strict=True)
        ]
        records = [Record(*record) for record in header["records"]]
        links = 1 + len(Totals._fields)
        tables = Totals(*arrays[1:links]), Connections(*arrays[links:])
        kept = cls(header["end"], *tables, records, arrays[0])
        if header["v"] > 2:
            kept.usual_rate, kept.usual_epochs, kept.roll, odds = header["more"]
            kept.odds = np.array(odds, np.int64).reshape(-1, 3)
            kept.last_heard = np.frombuffer(zlib.decompress(file.read()), np.int64)
        return kept


def _checksum(stored: bytes) -> bytes:
    return zlib.crc32(stored).to_bytes(4)


def _bytes(like: NDArray[Any], rows: int) -> int:
    return rows * math.prod(like.shape[1:]) * like.itemsize

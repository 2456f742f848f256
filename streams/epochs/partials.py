"""What the tally stage tells the rank stage: parts of epochs, and each partition's progress.

Both are stored, in the topic of partials and in the table, so their format has a version.
A record is a line of JSON. A part's events, or a mark's fields, follow that line, compressed.
"""

import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import orjson

from dropvote.errors import UserError
from dropvote.events import Event
from dropvote.evidence import Tally
from streams.epochs.columns import decode_columns, encode_columns
from streams.epochs.window import Window

VERSION = 2  # 1 had no samples, no memory, fewer fields, and a mark all in its first line
MAX_PART_BYTES = 700_000
MAX_PART_EVENTS = 20_000


class Reading(NamedTuple):
    """How far a worker has got in one input partition."""

    contact: float  # when the broker last answered for it
    through: float | None  # all that the broker held at this time has been passed on
    event_time: float | None  # the `ts` that nearly all of its hosts have reached
    silence: float | None = None  # with no answer before `contact`, if the worker was watching


@dataclass
class Mark:
    """A worker's progress. It follows the parts that it speaks of."""

    # Of every input topic, so that a silent one is missed. None for one that is not being read.
    partitions: dict[str, int | None]
    readings: dict[str, Reading]  # by "topic/partition"
    rejected: dict[str, list[tuple[int, int]]] = field(default_factory=dict)  # offset, lines
    expired: dict[str, tuple[int, int]] = field(default_factory=dict)  # offsets deleted unread


def encode_mark(mark: Mark) -> bytes:
    header = orjson.dumps({"v": VERSION, "mark": {}})
    return header + b"\n" + zlib.compress(orjson.dumps(mark, default=tuple))


def encode_parts(
    window: Window, events: Sequence[Event], refused: Sequence[int] = ()
) -> Iterator[bytes]:
    """Pack events of one epoch into records of at most MAX_PART_BYTES."""
    if len(events) <= MAX_PART_EVENTS:
        header = orjson.dumps({"v": VERSION, "part": {**vars(window), "events": len(events)}})
        body = zlib.compress(encode_columns(events, refused), 1)
        if len(header) + len(body) < MAX_PART_BYTES:
            yield header + b"\n" + body
            return
    half = len(events) // 2
    yield from encode_parts(window, events[:half], refused)
    yield from encode_parts(window, events[half:])


def check_version(stored: dict[str, Any], what: str) -> None:
    if stored["v"] not in range(1, VERSION + 1):
        raise UserError(
            f"{what} has format version {stored['v']!r}, and this release reads up to "
            f"{VERSION}. Run the release that wrote it, or a newer one."
        )


def decode_header(record: bytes) -> Window | Mark:
    """Raises ValueError for a record that no worker wrote, and UserError for a newer format."""
    try:
        end = record.find(b"\n")
        header = orjson.loads(record[:end] if end >= 0 else record)
        body = header.get("part") or header["mark"]
        check_version(header, "A partial result")
        if "part" in header:
            return Window(**body)
        body = body or orjson.loads(zlib.decompress(record[end + 1 :]))
        readings = {source: Reading(*row) for source, row in body["readings"].items()}
        return Mark(body["partitions"], readings, body["rejected"], body.get("expired", {}))
    except (AttributeError, KeyError, TypeError, zlib.error) as error:
        raise ValueError(f"not a partial result: {error!r}") from None


class Joined:
    """An epoch's parts, joined wherever and however often each event was read."""

    def __init__(self, window: Window, parts: Iterable[bytes] = ()) -> None:
        self.tally = Tally(window.start, window.end)
        self._names: dict[Any, Any] = {}
        for part in parts:
            self.add(part)

    def add(self, part: bytes) -> None:
        body = zlib.decompress(part[part.index(b"\n") + 1 :])
        events, refused = decode_columns(body, self._names)
        self.tally.extend(events)
        self.tally.refusals.update(refused)

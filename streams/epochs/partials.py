"""What the tally stage tells the rank stage: parts of epochs, and each partition's progress.

Both are stored, in the topic of partials and in the table, so their format has a version.
A record is one line of JSON. In a part, the events follow that line, compressed.
"""

import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import compress, groupby, repeat
from operator import itemgetter
from typing import Any, NamedTuple

import orjson

from dropvote.errors import UserError
from dropvote.events import Event, Flow, Heartbeat, Path, Retransmission, Sample, SlowPath
from dropvote.evidence import Tally

VERSION = 2  # 1 had no samples, and fewer fields in a retransmission
MAX_PART_BYTES = 700_000
MAX_PART_EVENTS = 20_000
SAMPLED_HOSTS = 64

_KINDS: tuple[type[Event], ...] = (Retransmission, Path, SlowPath, Heartbeat, Sample)


def sample(hosts: Iterable[str]) -> list[str]:
    """Pick hosts by hash, so that two epochs of one fleet give the same ones."""
    distinct = list(set(hosts))
    if len(distinct) > SAMPLED_HOSTS:
        hashes = list(map(zlib.crc32, map(str.encode, distinct)))
        highest = sorted(hashes)[SAMPLED_HOSTS - 1]
        distinct = list(compress(distinct, map(highest.__ge__, hashes)))
    return sorted(distinct)[:SAMPLED_HOSTS]


@dataclass
class Window:
    """What is known of an epoch's events without opening them. `read` times are a worker's."""

    start: int
    end: int
    events: int
    hosts: list[str]  # a sample
    oldest: float
    newest: float
    first_read: float
    last_read: float
    lag: float  # the least time from an event to its reading; negative for the future
    replayed: bool

    @classmethod
    def of(
        cls, start: int, end: int, events: Sequence[Event], read: float, replayed: bool
    ) -> "Window":
        times = list(map(itemgetter(0), events))
        hosts, oldest, newest = sample(map(itemgetter(1), events)), min(times), max(times)
        return cls(
            start, end, len(events), hosts, oldest, newest, read, read, read - newest, replayed
        )

    def estimate_hosts(self) -> int:
        """The sample has the lowest hashes, so the lower they are, the more hosts there are."""
        if len(self.hosts) < SAMPLED_HOSTS:
            return len(self.hosts)
        return (SAMPLED_HOSTS << 32) // max(map(zlib.crc32, map(str.encode, self.hosts)))

    def absorb(self, other: "Window") -> None:
        self.events += other.events
        self.hosts = sample(self.hosts + other.hosts)
        self.oldest, self.newest = min(self.oldest, other.oldest), max(self.newest, other.newest)
        self.first_read = min(self.first_read, other.first_read)
        self.last_read = max(self.last_read, other.last_read)
        self.lag = min(self.lag, other.lag)
        self.replayed |= other.replayed


class Reading(NamedTuple):
    """How far a worker has got in one input partition."""

    contact: float  # when the broker last answered for it
    through: float | None  # all that the broker held at this time has been passed on
    event_time: float | None  # the `ts` that nearly all of its hosts have reached


@dataclass
class Mark:
    """A worker's progress. It follows the parts that it speaks of."""

    # Of every input topic, so that a silent one is missed. None for one that is not being read.
    partitions: dict[str, int | None]
    readings: dict[str, Reading]  # by "topic/partition"
    rejected: dict[str, list[tuple[int, int]]] = field(default_factory=dict)  # offset, lines


def encode_mark(mark: Mark) -> bytes:
    return orjson.dumps({"v": VERSION, "mark": mark}, default=tuple)


def _columns(events: Sequence[Event]) -> list[Any]:
    """Give a column for each field. `flow`, which is third, is four columns."""
    columns: list[Any] = list(zip(*events, strict=True))
    if events and not isinstance(events[0], Heartbeat):
        columns[2] = list(zip(*columns[2], strict=True))
    return columns


def _build(kind: type[Any], columns: list[Any]) -> Iterator[Any]:
    """Make named tuples without their Python-level constructor."""
    return map(tuple.__new__, repeat(kind), zip(*columns, strict=True))


def _events(kind: type[Event], columns: list[Any]) -> Iterator[Event]:
    if columns and kind is not Heartbeat:
        columns[2] = _build(Flow, columns[2])
    if columns and kind in (Path, SlowPath, Sample):
        columns[3] = map(tuple, columns[3])
        if any(columns[-2]):
            columns[-2] = [wire and Flow(*wire) for wire in columns[-2]]
    if columns:  # version 1 has fewer fields
        columns += [[None] * len(columns[0])] * (len(kind._fields) - len(columns))
    return _build(kind, columns)


def encode_parts(
    window: Window, events: Sequence[Event], refused: Sequence[int] = ()
) -> Iterator[bytes]:
    """Pack events of one epoch into records of at most MAX_PART_BYTES."""
    if len(events) <= MAX_PART_EVENTS:
        rows: dict[type, list[Event]] = {kind: [] for kind in _KINDS}
        for kind, alike in groupby(events, type):
            rows[kind] += alike
        header = orjson.dumps({"v": VERSION, "part": {**vars(window), "events": len(events)}})
        body = zlib.compress(
            orjson.dumps([*map(_columns, rows.values()), refused], default=tuple), 1
        )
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
        readings = {source: Reading(*row) for source, row in body["readings"].items()}
        return Mark(body["partitions"], readings, body["rejected"])
    except (AttributeError, KeyError, TypeError) as error:
        raise ValueError(f"not a partial result: {error!r}") from None


def merge_parts(window: Window, parts: Iterable[bytes]) -> Tally:
    """Join an epoch's parts, wherever and however often each event was read."""
    tally = Tally(window.start, window.end)
    for part in parts:
        body = zlib.decompress(part[part.index(b"\n") + 1 :])
        *kinds, refused = orjson.loads(body)
        for kind, columns in zip(_KINDS, kinds, strict=False):
            tally.extend(_events(kind, columns))
        tally.refusals.update(refused)
    return tally

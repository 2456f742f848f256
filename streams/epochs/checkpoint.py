"""The checkpoint: one record with all of the rank stage's state but its parts and memories."""

import zlib
from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import dataclass, field

import orjson

from streams.epochs.partials import VERSION, check_version
from streams.epochs.progress import Partition, Progress
from streams.epochs.window import Window

MAX_SPANS = 1_000
MAX_NAMED_HOSTS = 100
RECENT_WINDOWS = 4


def named(*groups: Iterable[str]) -> list[str]:
    return sorted(set().union(*groups))[:MAX_NAMED_HOSTS]


@dataclass
class Missed:
    """What no ranking has reported yet."""

    late: int = 0
    rejected: int = 0
    refused: int = 0
    skewed: int = 0
    expired: int = 0  # records, not events
    skewed_hosts: list[str] = field(default_factory=list)
    lagging_hosts: list[str] = field(default_factory=list)  # skewed, unless also heard in time


@dataclass
class Checkpoint:
    offset: int = 0  # of the next partial to read
    progress: Progress = field(default_factory=Progress)
    closed: list[list[int]] = field(default_factory=list)  # sorted spans of time, [start, end)
    recent: list[Window] = field(default_factory=list)
    missed: Missed = field(default_factory=Missed)
    # Of each memory that is kept, oldest written first: its partial's offset, and its epoch.
    memories: list[tuple[int, int, int]] = field(default_factory=list)

    def is_closed(self, window: Window) -> bool:
        index = bisect_right(self.closed, window.start, key=lambda span: span[0])
        return index > 0 and window.end <= self.closed[index - 1][1]

    def close(self, window: Window) -> None:
        """Remember for good that the epoch is ranked, so that stragglers cannot replace it."""
        self.recent = [*self.recent, window][-RECENT_WINDOWS:]
        spans: list[list[int]] = []
        for start, end in sorted([*self.closed, [window.start, window.end]]):
            if spans and start <= spans[-1][1]:
                spans[-1][1] = max(spans[-1][1], end)
            else:
                spans.append([start, end])
        if len(spans) > MAX_SPANS:
            index = min(range(len(spans) - 1), key=lambda i: spans[i + 1][0] - spans[i][1])
            spans[index][1] = spans.pop(index + 1)[1]
        self.closed = spans

    def encode(self) -> bytes:
        return zlib.compress(orjson.dumps({"v": VERSION, **vars(self)}), 1)

    @classmethod
    def decode(cls, checkpoint: bytes) -> "Checkpoint":
        """Raises UserError for a newer format."""
        stored = orjson.loads(zlib.decompress(checkpoint))
        check_version(stored, "The stream's checkpoint")
        partitions = stored["progress"]["partitions"]
        progress = Progress({source: Partition(**state) for source, state in partitions.items()})
        closed, recent = stored["closed"], [Window(**window) for window in stored["recent"]]
        if stored["v"] == 1:
            # It could close epochs of the future, and live hosts are going to need those.
            now = int(progress.latest_contact())
            closed = [[start, min(end, now)] for start, end in closed if start < now]
            recent = [window for window in recent if window.end <= now]
        return cls(
            stored["offset"],
            progress,
            closed,
            recent,
            Missed(**stored["missed"]),
            [(offset, start, end) for offset, start, end in stored.get("memories", ())],
        )

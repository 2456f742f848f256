"""What the close stage has to remember, beside the open epochs."""

from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from streams.epochs.progress import Partition, Progress
from streams.epochs.window import Span, Window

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
class ClosedSpans:
    """The epochs that have closed for good, as runs of time.

    When there are more than MAX_SPANS runs, the shortest gap between two counts as closed too.
    """

    spans: list[list[int]] = field(default_factory=list)  # sorted, [start, end)

    def __contains__(self, span: Span) -> bool:
        index = bisect_right(self.spans, span[0], key=lambda span: span[0])
        return index > 0 and span[1] <= self.spans[index - 1][1]

    def add(self, span: Span) -> None:
        spans: list[list[int]] = []
        for start, end in sorted([*self.spans, list(span)]):
            if spans and start <= spans[-1][1]:
                spans[-1][1] = max(spans[-1][1], end)
            else:
                spans.append([start, end])
        if len(spans) > MAX_SPANS:
            index = min(range(len(spans) - 1), key=lambda i: spans[i + 1][0] - spans[i][1])
            spans[index][1] = spans.pop(index + 1)[1]
        self.spans = spans


@dataclass
class Checkpoint:
    progress: Progress = field(default_factory=Progress)
    closed: ClosedSpans = field(default_factory=ClosedSpans)
    recent: list[Window] = field(default_factory=list)
    missed: Missed = field(default_factory=Missed)
    closings: int = 0

    def close(self, window: Window) -> None:
        self.recent = [*self.recent, window][-RECENT_WINDOWS:]
        self.closed.add(window.span)
        self.missed = Missed()
        self.closings += 1

    def fields(self) -> dict[str, Any]:
        return vars(self) | {"closed": self.closed.spans}

    @classmethod
    def of(cls, stored: dict[str, Any]) -> "Checkpoint":
        if "progress" not in stored:
            return cls()
        partitions = stored["progress"]["partitions"]
        progress = Progress({source: Partition(**state) for source, state in partitions.items()})
        closed, recent = stored["closed"], [Window(**window) for window in stored["recent"]]
        if stored["v"] == 1:
            # It could close epochs of the future, and live hosts are going to need those.
            now = int(progress.latest_contact())
            closed = [[start, min(end, now)] for start, end in closed if start < now]
            recent = [window for window in recent if window.end <= now]
        missed = Missed(**stored["missed"])
        return cls(progress, ClosedSpans(closed), recent, missed, stored.get("closings", 0))

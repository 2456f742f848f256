"""What a stage gets from one round of fetching."""

from collections import deque
from dataclasses import dataclass, field
from typing import Any

from faust.types import TP

MAX_ANSWERS = 10_000  # at ten a second, more than the 15 minutes that a transaction may take


class HighWaters:
    """Where a partition ended in the broker's answers.

    A reader may never be at the very end: there can always be newer records, or a transaction that
    is still open. It is enough to have passed where the end was.
    """

    def __init__(self) -> None:
        self._ends: deque[tuple[float, int]] = deque(maxlen=MAX_ANSWERS)  # a time, and the end then
        self._answered = 0.0

    def note(self, answered: float, end: int) -> None:
        if answered != self._answered:
            while self._ends and self._ends[-1][1] >= end:
                self._ends.pop()
            # An answer may have lain in the socket of a stalled process. It is only sure to be
            # newer than the answer before it.
            self._ends.append((self._answered, end))
            self._answered = answered

    def passed(self, position: int) -> float | None:
        """Give the latest time at which the partition held nothing from `position` on."""
        ends = self._ends
        while len(ends) > 1 and ends[1][1] <= position:
            ends.popleft()
        return (ends[0][0] or None) if ends and ends[0][1] <= position else None


@dataclass
class Fetched:
    """One partition's share of a batch."""

    records: list[Any] = field(default_factory=list)
    contact: float | None = None  # when the broker last answered for the partition
    through: float | None = None  # with these records, all that it held at this time is read
    lag: int = 0
    moved_to: int | None = None  # the next offset, which a transaction's marker moves too
    expired: tuple[int, int] | None = None  # the offsets that Kafka deleted before they were read


@dataclass
class Batch:
    partitions: dict[TP, Fetched]
    partition_counts: dict[str, int | None]  # None for a topic that this worker may not read
    time: float
    assignment: Any = None  # the sharing-out of partitions under which it was fetched

    def next_offsets(self) -> dict[TP, int]:
        """Give what to commit once the batch is dealt with."""
        return {tp: each.moved_to for tp, each in self.partitions.items() if each.moved_to}

    def heard(self, before: float) -> float:
        """Give the time at which Kafka last answered for every partition."""
        return min((each.contact or before for each in self.partitions.values()), default=self.time)

"""What a stage gets from one round of fetching."""

from dataclasses import dataclass, field
from typing import Any

from faust.types import TP


@dataclass
class Fetched:
    """One partition's share of a batch."""

    records: list[Any] = field(default_factory=list)
    contact: float | None = None  # when the broker last answered for the partition
    through: float | None = None  # with these records, all that it held at this time is read
    lag: int = 0


@dataclass
class Batch:
    partitions: dict[TP, Fetched]
    partition_counts: dict[str, int | None]  # None for a topic that this worker may not read
    time: float
    assignment: Any = None  # the sharing-out of partitions under which it was fetched

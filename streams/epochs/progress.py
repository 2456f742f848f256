"""How far every input partition has been read, as the close stage knows it from marks."""

from dataclasses import dataclass, field
from typing import NamedTuple

OUTAGE = 2.0  # seconds with no answer from the broker
MAX_RECONNECT = 12.0  # Kafka's clients back off for up to 10 s between tries
MAX_RENEWALS = 3  # so that a worker which keeps stalling still closes epochs
LONG_OUTAGE = 30.0  # which is no stall, and renews the hold however often it comes
DISORDER = 60.0  # how far out of time order a backlog's partition may be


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


@dataclass
class Partition:
    contact: float | None = None
    through: float = 0.0
    event_time: float = 0.0
    held_until: float = 0.0
    renewals: int = 0
    rejected_offset: int = -1
    expired_offset: int = 0

    def advance(self, reading: Reading, grace: float) -> None:
        silence = reading.contact - (self.contact or reading.contact)
        if reading.silence is not None:  # an idle worker's marks are far apart
            silence = min(silence, reading.silence)
        self.contact = max(reading.contact, self.contact or 0.0)
        if silence > OUTAGE:
            # The hosts may have been cut off as well. The partition looks finished only because
            # they have yet to reconnect and send what they held.
            self.held_until += silence - OUTAGE  # a hold that is under way does not run meanwhile
            if self.renewals < MAX_RENEWALS or silence > LONG_OUTAGE:
                reconnected = reading.contact + min(1.5 * silence, MAX_RECONNECT)
                self.held_until = max(self.held_until, reconnected + grace)
                self.renewals += 1
        if reading.through is not None and reading.through >= self.held_until:
            self.through, self.renewals = max(self.through, reading.through), 0
        if reading.event_time is not None:
            self.event_time = reading.event_time
        elif reading.through is not None:
            self.event_time = 0.0  # what comes next may be an older file


@dataclass
class Progress:
    """A partition that no worker reports on stands still, and so holds every epoch open."""

    partitions: dict[str, Partition] = field(default_factory=dict)

    def advance(self, mark: Mark, grace: float) -> None:
        for topic, count in mark.partitions.items():
            if count is None:
                read = self.partitions.items()
                self.partitions = {k: v for k, v in read if not k.startswith(f"{topic}/")}
                continue
            for index in range(count):
                self.partitions.setdefault(f"{topic}/{index}", Partition())
            # A topic that was deleted and made again may have fewer.
            while count and f"{topic}/{count}" in self.partitions:
                del self.partitions[f"{topic}/{count}"]
                count += 1
        for source, reading in mark.readings.items():
            self.partitions.setdefault(source, Partition()).advance(reading, grace)

    def newly_rejected(self, mark: Mark) -> int:
        """Give the number of the mark's rejected lines that no earlier mark had."""
        rejected = 0
        for source, records in mark.rejected.items():
            partition = self.partitions.setdefault(source, Partition())
            for offset, lines in records:
                if offset > partition.rejected_offset:
                    partition.rejected_offset = offset
                    rejected += lines
        return rejected

    def newly_expired(self, mark: Mark) -> int:
        """Give the number of the mark's expired records that no earlier mark had."""
        expired = 0
        for source, (first, end) in mark.expired.items():
            partition = self.partitions.setdefault(source, Partition())
            expired += max(0, end - max(first, partition.expired_offset))
            partition.expired_offset = end
        return expired

    def through(self) -> float:
        """Give the time by which whatever had reached Kafka has reached the close stage."""
        return min((partition.through for partition in self.partitions.values()), default=0.0)

    def latest_contact(self) -> float:
        return max((partition.contact or 0.0 for partition in self.partitions.values()), default=0)

    def passed(self, epoch_end: int, deadline: float) -> bool:
        """Say whether each partition is read up to `deadline`, or is well past the epoch.

        The clock has to be well past it too, so that hosts which are ahead close nothing early.
        """
        return self.latest_contact() >= epoch_end + DISORDER and all(
            partition.through >= deadline or partition.event_time >= epoch_end + DISORDER
            for partition in self.partitions.values()
        )

"""How far every input partition has been read, as the rank stage knows it from marks."""

from dataclasses import dataclass, field

from streams.epochs.partials import Mark, Reading

OUTAGE = 2.0  # seconds with no answer from the broker
MAX_RECONNECT = 12.0  # Kafka's clients back off for up to 10 s between tries
MAX_RENEWALS = 3  # so that a worker which keeps stalling still closes epochs
DISORDER = 60.0  # how far out of time order a backlog's partition may be


@dataclass
class Partition:
    contact: float | None = None
    through: float = 0.0
    event_time: float = 0.0
    held_until: float = 0.0
    renewals: int = 0
    rejected_offset: int = -1

    def advance(self, reading: Reading, grace: float) -> None:
        silence = reading.contact - (self.contact or reading.contact)
        self.contact = max(reading.contact, self.contact or 0.0)
        if silence > OUTAGE and self.renewals < MAX_RENEWALS:
            # The hosts may have been cut off as well. The partition looks finished only because
            # they have yet to reconnect and send what they held.
            self.held_until = reading.contact + min(1.5 * silence, MAX_RECONNECT) + grace
            self.renewals += 1
        if reading.through is not None and reading.through >= self.held_until:
            self.through, self.renewals = max(self.through, reading.through), 0
        if reading.through is not None:
            self.event_time = 0.0  # what comes next may be an older file
        elif reading.event_time is not None:
            self.event_time = reading.event_time


@dataclass
class Progress:
    """A partition that no worker reports on stands still, and so holds every epoch open."""

    partitions: dict[str, Partition] = field(default_factory=dict)

    def advance(self, mark: Mark, grace: float) -> int:
        """Take in a mark, and give the number of rejected lines that are new in it."""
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
        rejected = 0
        for source, records in mark.rejected.items():
            partition = self.partitions.setdefault(source, Partition())
            for offset, lines in records:
                if offset > partition.rejected_offset:
                    partition.rejected_offset = offset
                    rejected += lines
        return rejected

    def through(self) -> float:
        """Give the time by which whatever had reached Kafka has reached the rank stage."""
        return min((partition.through for partition in self.partitions.values()), default=0.0)

    def latest_contact(self) -> float:
        return max((partition.contact or 0.0 for partition in self.partitions.values()), default=0)

    def passed(self, epoch_end: int, deadline: float) -> bool:
        """Say whether each partition is read up to `deadline`, or is well past the epoch."""
        return all(
            partition.through >= deadline or partition.event_time >= epoch_end + DISORDER
            for partition in self.partitions.values()
        )

"""What is known of an epoch's events without opening them: enough to say when it closes."""

import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import compress

from dropvote.arrays import distinct
from dropvote.evidence import Table

SAMPLED_HOSTS = 64
CROWD = 3  # this many hosts do not share a wrong clock by chance

Span = tuple[int, int]  # an epoch's start and end
Key = tuple[str, Span]  # a windowed table's: "KIND/OFFSET[/N]", and the window


@dataclass(frozen=True)
class Timing:
    epoch: int
    grace: float
    max_skew: float


def some_hosts(hosts: Iterable[str]) -> list[str]:
    """Pick hosts by hash, so that two epochs of one fleet give the same ones."""
    names = list(set(hosts))
    if len(names) > SAMPLED_HOSTS:
        hashes = list(map(zlib.crc32, map(str.encode, names)))
        highest = sorted(hashes)[SAMPLED_HOSTS - 1]
        names = list(compress(names, map(highest.__ge__, hashes)))
    return sorted(names)[:SAMPLED_HOSTS]


@dataclass
class Window:
    """An epoch, or a part of one. The `read` times are by a worker's clock."""

    start: int
    end: int
    events: int
    hosts: list[str]  # some of them
    oldest: float
    newest: float
    first_read: float
    last_read: float
    lag: float  # the least time from an event to its reading; negative for the future
    replayed: bool

    @classmethod
    def of(cls, start: int, end: int, events: Table, read: float, replayed: bool) -> "Window":
        hosts = some_hosts(events.named(distinct(events.host)))
        oldest, newest = float(events.ts.min()), float(events.ts.max())
        return cls(
            start, end, len(events), hosts, oldest, newest, read, read, read - newest, replayed
        )

    @property
    def span(self) -> Span:
        return self.start, self.end

    def absorb(self, other: "Window") -> None:
        self.events += other.events
        self.hosts = some_hosts(self.hosts + other.hosts)
        self.oldest, self.newest = min(self.oldest, other.oldest), max(self.newest, other.newest)
        self.first_read = min(self.first_read, other.first_read)
        self.last_read = max(self.last_read, other.last_read)
        self.lag = min(self.lag, other.lag)
        self.replayed |= other.replayed

"""What is known of an epoch's events without opening them: enough to say when it closes."""

import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import compress
from operator import itemgetter

from dropvote.events import Event

SAMPLED_HOSTS = 64
CROWD = 3  # this many hosts do not share a wrong clock by chance

Span = tuple[int, int]  # an epoch's start and end


@dataclass(frozen=True)
class Timing:
    epoch: int
    grace: float
    max_skew: float


def some_hosts(hosts: Iterable[str]) -> list[str]:
    """Pick hosts by hash, so that two epochs of one fleet give the same ones."""
    distinct = list(set(hosts))
    if len(distinct) > SAMPLED_HOSTS:
        hashes = list(map(zlib.crc32, map(str.encode, distinct)))
        highest = sorted(hashes)[SAMPLED_HOSTS - 1]
        distinct = list(compress(distinct, map(highest.__ge__, hashes)))
    return sorted(distinct)[:SAMPLED_HOSTS]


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
    def of(
        cls, start: int, end: int, events: Sequence[Event], read: float, replayed: bool
    ) -> "Window":
        times = list(map(itemgetter(0), events))
        hosts, oldest, newest = some_hosts(map(itemgetter(1), events)), min(times), max(times)
        return cls(
            start, end, len(events), hosts, oldest, newest, read, read, read - newest, replayed
        )

    @property
    def span(self) -> Span:
        return self.start, self.end

    def estimate_hosts(self) -> int:
        """`hosts` have the lowest hashes, so the lower those are, the more hosts there are."""
        if len(self.hosts) < SAMPLED_HOSTS:
            return len(self.hosts)
        return (SAMPLED_HOSTS << 32) // max(map(zlib.crc32, map(str.encode, self.hosts)))

    def absorb(self, other: "Window") -> None:
        self.events += other.events
        self.hosts = some_hosts(self.hosts + other.hosts)
        self.oldest, self.newest = min(self.oldest, other.oldest), max(self.newest, other.newest)
        self.first_read = min(self.first_read, other.first_read)
        self.last_read = max(self.last_read, other.last_read)
        self.lag = min(self.lag, other.lag)
        self.replayed |= other.replayed

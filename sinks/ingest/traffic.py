"""Works out now and then which links are watched, from the events that the sink reads anyway."""

import math
import time
from collections.abc import Callable, Iterable
from contextlib import suppress

from dropvote.coverage import Coverage, RecentTraffic
from dropvote.events import Event
from dropvote.redis.store import RedisFailure, Store
from dropvote.topology.watched import WatchedTopology
from sinks.ingest.follower import WAIT, Record
from sinks.ingest.hosts import SAMPLED_HOSTS
from sinks.records import Json
from sinks.store import coverage

SHARE_OF_TIME = 0.05  # the most that it spends on this
LEAST_INTERVAL = 1.0


class CoverageWriter:
    """`note` is called on the thread that reads the events, and `turn` on a thread of its own."""

    def __init__(
        self,
        store: Store,
        topology: WatchedTopology,
        retention: int,
        latest_ranking: Callable[[], Json | None],
    ) -> None:
        self.hosts_without_agent: int | None = None
        self._store, self._topology, self._retention = store, topology, retention
        self._latest_ranking = latest_ranking
        self._traffic: RecentTraffic | None = None
        self._read_up_to: dict[tuple[str, int], tuple[int, float]] = {}
        self._oldest, self._newest = math.inf, -math.inf
        self._has_news = False
        self._due = 0.0

    def note(self, record: Record, events: Iterable[Event], epoch: int) -> None:
        """Take a record's events, once: it is read again when Redis has lost it."""
        offset, published = self._read_up_to.get(record[:2], (-1, 0.0))
        topology = self._topology.current()
        if not topology or (record.offset <= offset and record.published <= published):
            return
        self._read_up_to[record[:2]] = record.offset, record.published
        traffic = self._traffic
        if not traffic or traffic.topology is not topology or traffic.epoch != epoch:
            self._oldest, self._newest = math.inf, -math.inf
            self._traffic = traffic = RecentTraffic(topology, epoch)
        for event in events:
            traffic.add(event)
            self._oldest, self._newest = min(self._oldest, event.ts), max(self._newest, event.ts)
        self._has_news = True

    def turn(self) -> None:
        traffic, ranking = self._traffic, self._latest_ranking()
        if not (traffic and ranking and self._has_news and time.monotonic() >= self._due):
            time.sleep(WAIT)
            return
        self._has_news, started = False, time.thread_time()
        # Until every host has had its turn, links would pass for idle. The last result stays.
        turns = math.ceil(len(traffic.agents()) / SAMPLED_HOSTS)
        background = ranking.get("background_drop_rate")
        if self._newest - self._oldest >= turns * traffic.epoch and background is not None:
            found = Coverage(traffic, background)
            self.hosts_without_agent = len(found.hosts_without_agent)
            with suppress(RedisFailure), self._store.client() as client:  # the archives log it
                coverage.write(client, found, min(self._newest, time.time()), self._retention)
        spent = time.thread_time() - started
        self._due = time.monotonic() + max(LEAST_INTERVAL, spent / SHARE_OF_TIME)

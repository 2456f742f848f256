"""Copies rankings and verdicts from Kafka to Redis, with nothing lost."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Protocol

from redis import WatchError

from dropvote.kafka import topics
from dropvote.redis.store import Client, RedisFailure, Store
from sinks.health import Dependency
from sinks.ingest.follower import WAIT, Follower, Positions, Record
from sinks.names.spelling import unnamed
from sinks.records import (
    DEFAULT_MAX_SKEW,
    BadRecord,
    Json,
    is_from_the_future,
    parse_ranking,
    parse_verdict,
    supersedes,
)
from sinks.store import flows
from sinks.store.rankings import DROPS, LATENCY

CHECK_INTERVAL = 1.0  # for a Redis that lost data while no record came
TRIM_INTERVAL = 10.0

HISTORY_OF = {topics.RANKINGS: DROPS, topics.LATENCY_RANKINGS: LATENCY}

Reject = Callable[[Record, BadRecord], None]


class Writer(Protocol):
    name: str

    def queue(self, client: Client, pipe: Client, records: list[Record], reject: Reject) -> None:
        """Queue a batch's commands on `pipe`. `client` answers at once."""


class RankingWriter:
    name = "rankings"

    def __init__(self, retention: int, max_skew: float = DEFAULT_MAX_SKEW) -> None:
        self._retention, self._max_skew = retention, max_skew
        # Remembered here too, so that refilling an empty Redis never shows an old epoch as latest.
        self._latest: dict[str, Json] = {}

    def queue(self, client: Client, pipe: Client, records: list[Record], reject: Reject) -> None:
        for topic, history in HISTORY_OF.items():
            if stored := history.read(client):
                self._consider(topic, stored)
            if topic in self._latest and is_from_the_future(self._latest[topic], self._max_skew):
                del self._latest[topic]
                if last_true := history.forget_after(client, pipe, time.time()):
                    self._consider(topic, last_true)
        for record in records:
            try:
                ranking = parse_ranking(record.value)
                record.check_not_from_the_future(ranking, self._max_skew)
            except BadRecord as error:
                reject(record, error)
                continue
            self._consider(record.topic, ranking)
            HISTORY_OF[record.topic].add(pipe, ranking, self._retention)
        for topic, latest in self._latest.items():
            HISTORY_OF[topic].set_latest(pipe, latest, self._retention)

    def _consider(self, topic: str, ranking: Json) -> None:
        if supersedes(ranking, self._latest.get(topic)):
            self._latest[topic] = ranking


class VerdictWriter:
    name = "verdicts"

    def __init__(
        self,
        limits: flows.FlowLimits,
        max_skew: float = DEFAULT_MAX_SKEW,
        named: Callable[[Json], Json] = unnamed,
    ) -> None:
        self._limits, self._max_skew, self._named = limits, max_skew, named
        self._next_trim = 0.0

    def queue(self, client: Client, pipe: Client, records: list[Record], reject: Reject) -> None:
        if time.monotonic() >= self._next_trim:
            flows.trim(client, self._limits.max_flows)
            self._next_trim = time.monotonic() + TRIM_INTERVAL
        by_epoch: dict[int, list[Json]] = defaultdict(list)
        seconds_left: dict[int, int] = {}
        for verdict, left in self._unexpired(records, reject):
            by_epoch[verdict["epoch_start"]].append(verdict)
            seconds_left[verdict["epoch_start"]] = left
        for start, verdicts in by_epoch.items():
            flows.write(pipe, start, verdicts, seconds_left[start])

    def _unexpired(self, records: list[Record], reject: Reject) -> Iterator[tuple[Json, int]]:
        """Retention runs from publication, or an empty Redis would get all that Kafka holds."""
        now = time.time()
        for record in records:
            left = self._limits.retention - int(max(0, now - record.published))
            try:
                if left > 0:
                    verdict = parse_verdict(record.value)
                    record.check_not_from_the_future(verdict, self._max_skew)
                    yield self._named(verdict), left
            except BadRecord as error:
                reject(record, error)


class Archive:
    """Writes each batch and its positions in one transaction, and only on top of the last batch.

    If Redis holds other positions, it lost data or a second sink got ahead. Either way the
    archive goes on from where Redis is.
    """

    def __init__(self, follower: Follower, store: Store, writer: Writer) -> None:
        self.follower = follower
        self.redis = Dependency(f"{store.name}, for {writer.name},")
        self._store, self._writer = store, writer
        self._key = f"sink:positions:{writer.name}"
        self._written: Positions | None = None
        self._held: list[Record] = []
        self._next_check = 0.0

    @property
    def lag(self) -> dict[str, int]:
        """Records of each topic that are not in Redis yet."""
        lag = dict(self.follower.lag)
        for record in self._held:
            lag[record.topic] += 1
        return lag

    def turn(self) -> None:
        """Move one batch, or wait a moment. While Redis is away, the rest stay in Kafka."""
        if self._held or self._written is None:
            self.follower.measure_lag()
        else:
            self._held = self.follower.read()
        if not self._held and time.monotonic() < self._next_check:
            return
        try:
            with self._store.client() as client, client.pipeline() as pipe:
                self._commit(client, pipe)
        except RedisFailure as failure:
            self.redis.failed(failure.cause)
            time.sleep(WAIT)
        else:
            self.redis.answered()
            self._next_check = time.monotonic() + CHECK_INTERVAL

    def _commit(self, client: Client, pipe: Client) -> None:
        key = client.key(self._key)
        pipe.watch(key)
        stored = {name.decode(): at.decode() for name, at in pipe.hgetall(key).items()}
        if stored != self._written:
            self.follower.seek(stored)
            self._written, self._held = stored, []
        elif self._held:
            pipe.multi()
            self._writer.queue(client, pipe, self._held, self.follower.reject)
            pipe.delete(key)
            pipe.hset(key, mapping=self.follower.positions)
            try:
                pipe.execute()
            except WatchError:
                return
            self._written, self._held = dict(self.follower.positions), []

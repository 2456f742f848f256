"""The maintenance windows, kept in memory, in Redis and in Kafka so that any one may be lost."""

import logging
import time
from collections.abc import Iterable
from contextlib import suppress

import orjson
from confluent_kafka.admin import AdminClient

from dropvote.errors import UserError
from dropvote.incidents import Window
from dropvote.kafka import topics
from dropvote.kafka.broker import ensure_topics
from dropvote.kafka.settings import KafkaSettings
from dropvote.redis.store import RedisFailure, Store
from sinks.ingest.announcer import Announcer
from sinks.ingest.follower import Follower
from sinks.store import maintenance

log = logging.getLogger(__name__)

CHECK_INTERVAL = 1.0
PATIENCE = 20.0  # seconds that alerts wait, at the start, for the copies in Kafka
RETRY_INTERVAL = 30.0  # after Kafka did not take the copies


class Windows:
    """Commands write windows to Redis. One thread calls `turn`, and any may read `all`."""

    def __init__(self, kafka: KafkaSettings, admin: AdminClient, store: Store) -> None:
        """Raises UserError if Redis cannot be read."""
        self.follower = Follower(kafka, [topics.MAINTENANCE])
        self.all: tuple[Window, ...] = ()  # with those that have ended, the soonest to end first
        self.known = False  # until then, an incident that is in maintenance might page
        self._announcer = Announcer(kafka, topics.MAINTENANCE)
        self._topic, self._admin, self._store = kafka.scoped(topics.MAINTENANCE), admin, store
        self._in_kafka: set[Window] = set()
        self._has_topic = self._warned = False
        self._next_check = self._next_copy = 0.0
        self._give_up_at = time.monotonic() + PATIENCE
        with store.client() as client:
            self._learn(maintenance.read(client))

    def turn(self) -> None:
        for record in self.follower.read():
            with suppress(ValueError, TypeError, KeyError):  # a damaged one silences nothing
                window = Window.from_json(orjson.loads(record.value))
                self._in_kafka.add(window)
                self._learn([window])
        known = self.known or self.follower.caught_up or time.monotonic() >= self._give_up_at
        if known != self.known or time.monotonic() >= self._next_check:
            self._next_check = time.monotonic() + CHECK_INTERVAL
            with suppress(RedisFailure), self._store.client() as client:  # the archives log it
                stored = maintenance.read(client)
                self._learn(stored)
                if known and not set(stored).issuperset(self.all):
                    maintenance.restore(client, self.all)
        self.known = known
        if known and time.monotonic() >= self._next_copy:
            self._copy_to_kafka()

    def _learn(self, windows: Iterable[Window]) -> None:
        self.all = tuple(maintenance.latest([*self.all, *windows], time.time()))
        self._in_kafka.intersection_update(self.all)

    def _copy_to_kafka(self) -> None:
        lacking = [window for window in self.all if window not in self._in_kafka]
        try:
            if not self._has_topic:
                ensure_topics(self._admin, {self._topic: 1}, config={"cleanup.policy": "compact"})
                self._has_topic = True
        except UserError as error:
            if lacking and not self._warned:
                log.warning("Maintenance will not outlive both Redis and the sink: %s", error)
                self._warned = True
        else:
            keyed = [(maintenance.field_of(window), window.to_json()) for window in lacking]
            if not lacking or self._announcer.announce(keyed):
                self._in_kafka.update(lacking)
                return
        self._next_copy = time.monotonic() + RETRY_INTERVAL

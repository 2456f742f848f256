"""Reads the verdicts for the workloads that incidents hurt. Like the alerts, it outlives Redis."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress

import msgspec

from dropvote.incidents import Incident
from dropvote.kafka import topics
from dropvote.kafka.settings import KafkaSettings
from dropvote.redis.store import RedisFailure, Store
from sinks.ingest.follower import WAIT, Follower, Positions
from sinks.names.harm import Harm
from sinks.names.namer import Namer
from sinks.records import BadRecord, parse_verdict

KEY = "sink:workloads"
BACKLOG = 20_000  # records of each partition that a sink with no position reads back
SAVE_INTERVAL = 2.0


class _Saved(msgspec.Struct):
    positions: Positions = {}
    incidents: dict[str, dict[str, int]] = {}


class Workloads:
    def __init__(
        self,
        kafka: KafkaSettings,
        store: Store,
        namer: Namer,
        incidents: Callable[[], Sequence[Incident] | None],
    ) -> None:
        """`incidents` gives the sink's own, or None until it knows them. Raises UserError."""
        self._store, self._namer, self._incidents = store, namer, incidents
        saved = _Saved()
        with store.client() as client, suppress(msgspec.DecodeError):
            saved = msgspec.json.decode(client.get(client.key(KEY)) or b"{}", type=_Saved)
        self.harm = Harm(saved.incidents)
        self.follower = Follower(kafka, [topics.VERDICTS], from_now=True, backlog=BACKLOG)
        self.follower.seek(saved.positions)
        self._next_save = 0.0

    def turn(self) -> None:
        self._namer.keep_up()
        if self._incidents() is None:
            return time.sleep(WAIT)
        for record in self.follower.read():
            with suppress(BadRecord):  # the archive reports it
                self.harm.add(self._namer.named(parse_verdict(record.value)))
        self.harm.settle(self._incidents() or ())
        if time.monotonic() >= self._next_save:
            self._save()

    def _save(self) -> None:
        self._next_save = time.monotonic() + SAVE_INTERVAL
        if (incidents := self._incidents()) is not None:
            saved = _Saved(self.follower.positions, self.harm.totals(incidents))
            with suppress(RedisFailure), self._store.client() as client:
                client.set(client.key(KEY), msgspec.json.encode(saved))

    def close(self) -> None:
        self._namer.keep_up(at_once=True)
        self._save()

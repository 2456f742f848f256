"""Follows the rankings in memory, so that metrics and pages to the on-call outlive Redis."""

import logging
import time
from typing import NamedTuple

from dropvote.kafka import topics
from dropvote.printable import printable
from dropvote.topology.watched import WatchedTopology
from sinks.health import Dependency
from sinks.incidents import Incident, Policy, Tracker
from sinks.ingest.announcer import Announcer
from sinks.ingest.follower import Follower, Record
from sinks.records import BadRecord, Json, check_not_from_the_future, parse_ranking, supersedes
from sinks.status.freshness import Vitals, latency_beside
from sinks.store import checkpoint
from sinks.store.connection import RedisFailure, Store

log = logging.getLogger(__name__)

CHECK_INTERVAL = 1.0  # for a Redis that is back, or that lost the checkpoint
ANNOUNCED_AT_ONCE = 1_000


class View(NamedTuple):
    """The fabric as last seen. It is replaced whole, so other threads may read it."""

    ranking: Json | None = None
    latency_ranking: Json | None = None
    incidents: tuple[Incident, ...] = ()
    incidents_known: bool = False
    vitals: Vitals = Vitals()


class LiveRankings:
    def __init__(
        self,
        follower: Follower,
        announcer: Announcer,
        store: Store,
        topology: WatchedTopology,
        policy: Policy,
    ) -> None:
        """Go on from the checkpoint in Redis. Raises UserError."""
        self.follower, self.announcer = follower, announcer
        self.redis = Dependency(f"{store.name}, for incidents,")
        self.view = View()
        self._store, self._topology = store, topology
        self._tracker = Tracker(policy)
        self._latest: dict[str, Json | None] = dict.fromkeys(follower.topics)
        self._unannounced: list[Json] = []
        self._published: float | None = None
        self._changed = True
        self._next_check = 0.0
        with store.client() as client:
            saved = checkpoint.load(client)
        if saved:
            follower.seek(saved.positions)
            self._tracker = Tracker.from_json(saved.tracker, policy)
            self._latest[topics.RANKINGS] = saved.ranking
            self._latest[topics.LATENCY_RANKINGS] = saved.latency_ranking
            self._unannounced = saved.unannounced
            self._published = saved.published

    def turn(self) -> None:
        """Take in one batch of rankings, or wait a moment."""
        for record in self.follower.read():
            try:
                self._take(record)
            except BadRecord:
                continue  # the archive reads the same record, and reports it
        # Half-way through a backlog, an incident that is long over would be open, and page.
        if not self.follower.caught_up:
            return
        if self._changed:
            self._show()
        batch = self._unannounced[:ANNOUNCED_AT_ONCE]
        if batch and self.announcer.announce(batch):
            del self._unannounced[: len(batch)]
            self._changed = True
        if self._changed or time.monotonic() >= self._next_check:
            self._keep_redis_current()
        self._changed = False

    def _take(self, record: Record) -> None:
        topic, ranking = record.topic, parse_ranking(record.value)
        check_not_from_the_future(ranking, self._latest[topic], time.time())
        self._changed = True
        if supersedes(ranking, self._latest[topic]):
            self._latest[topic] = ranking
            if topic == topics.RANKINGS:
                self._published = min(record.published, time.time())
        if topic == topics.RANKINGS:
            for incident in self._tracker.add(self._with_ports(ranking)):
                title = printable(incident.suspect.title)
                log.info("Incident %s is %s: %s", incident.id, incident.status, title)
                self._unannounced.append(incident.to_json())

    def _with_ports(self, ranking: Json) -> Json:
        """Name the ports from the sink's topology, where the stream's did not."""
        topology = self._topology.current()
        blamed = []
        for entry in ranking["blamed"]:
            if topology and not (entry.get("from_port") or entry.get("to_port")):
                from_port, to_port = topology.ports(entry["from"], entry["to"])
                entry = {**entry, "from_port": from_port, "to_port": to_port}
            blamed.append(entry)
        return {**ranking, "blamed": blamed}

    def _show(self) -> None:
        ranking = self._latest[topics.RANKINGS]
        self.view = View(
            ranking,
            latency_beside(ranking, self._latest[topics.LATENCY_RANKINGS]),
            tuple(self._tracker.incidents),
            self._tracker.warmed_up,
            Vitals(self._published, self._tracker.expected_hosts),
        )

    def _keep_redis_current(self) -> None:
        if self.view.ranking is None:
            return
        try:
            with self._store.client() as client:
                in_doubt = self._changed or not self.redis.up
                if in_doubt or checkpoint.read_vitals(client) != self.view.vitals:
                    checkpoint.save(
                        client, self._checkpoint(), self.view.incidents, self.view.vitals
                    )
        except RedisFailure as failure:
            self.redis.failed(failure.cause)
        else:
            self.redis.answered()
        self._next_check = time.monotonic() + CHECK_INTERVAL

    def _checkpoint(self) -> checkpoint.Checkpoint:
        return checkpoint.Checkpoint(
            self.follower.positions,
            self.view.ranking,
            self._published,
            self.view.latency_ranking,
            self._tracker.to_json(),
            self._unannounced,
        )

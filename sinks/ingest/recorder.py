"""Copies verdicts, faults and incidents to the history. It holds up no other part of the sink."""

import errno
import logging
import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress

from dropvote.errors import UserError
from dropvote.incidents import OPEN, Incident
from dropvote.incidents.incident import UNCONFIRMED
from dropvote.kafka import topics
from dropvote.limits import MAX_TIMESTAMP
from dropvote.redis.store import RedisFailure, Store
from dropvote.results import PublishedIncident, read
from dropvote.topology.watched import WatchedTopology
from sinks.health import Dependency
from sinks.history import rows
from sinks.history.batch import Batch
from sinks.history.folder import first_line
from sinks.history.reader import History, note_location
from sinks.history.tables import AGENTS
from sinks.history.writer import FAILURES, Writer
from sinks.ingest.follower import WAIT, Follower, Positions, Record
from sinks.records import BadRecord, Json, parse_ranking, parse_verdict
from sinks.store import hosts

log = logging.getLogger(__name__)

TOPICS = (topics.RANKINGS, topics.VERDICTS, topics.INCIDENTS)
MAX_ROWS = 100_000  # in memory
SHORTEST_PAUSE, LONGEST_PAUSE = 2.0, 60.0  # between two writes
PAUSE_RATIO = 20  # to the last write's CPU time
TRIM_INTERVAL = 60.0


class Recorder:
    """While the disk fails, one batch waits in memory and the rest stay in Kafka."""

    def __init__(
        self,
        follower: Follower,
        writer: Writer,
        store: Store,
        topology: WatchedTopology,
        max_skew: float,
        named: Callable[[Json], Json],
        incidents: Callable[[], Sequence[Incident] | None],
    ) -> None:
        """`incidents` gives the sink's own, or None until it knows them. Raises UserError."""
        self.follower, self.history = follower, History(writer.folder)
        self.disk = Dependency(f"The history in {writer.folder.path}")
        self._writer, self._store, self._topology = writer, store, topology
        self._max_skew, self._named, self._incidents = max_skew, named, incidents
        self._batch = Batch()
        self._written: Positions | None = None  # until this sink is the directory's writer
        self._recorded: dict[str, Incident] = {}
        self._newest_epoch: int | None = None  # of those that the batch has a ranking of
        self._error: str | None = None
        self.bytes: int | None = None
        self._next_write = self._next_trim = 0.0
        writer.positions()
        try:
            if not writer.acquire():
                log.warning("Another sink writes to %s. This one reads it", writer.folder.path)
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT):  # which must not keep alerts back
                raise UserError(
                    f"Cannot keep the history in {writer.folder.path}: {error.strerror}. "
                    "Give --history a directory that this user may write to."
                ) from None

    def status(self) -> Json:
        return {
            **self.history.reach(),
            "bytes": self.bytes,
            "limit": self._writer.limits.size,
            "retention": self._writer.limits.retention,
            "lag": sum(self.follower.lag.values()),
            "error": self._error,
        }

    def turn(self) -> None:
        """Take in some records, and write the batch if it is due. Or else wait a moment."""
        reading = self._written is not None and self.disk.up
        records = self.follower.read() if reading else []
        if not reading:
            time.sleep(WAIT)
        for record in records:
            with suppress(BadRecord):  # the archives read the same record, and report it
                self._take(record)
        # A backlog goes in large batches, since each write rewrites the files that it adds to.
        due = time.monotonic() >= self._next_write + (LONGEST_PAUSE if records else 0)
        if due or (reading and self._batch.rows >= MAX_ROWS):
            self.write()

    def _take(self, record: Record) -> None:
        if record.published < time.time() - self._writer.limits.retention:
            return
        if record.topic == topics.INCIDENTS:
            return self._add_incident(_parse_incident(record.value))
        is_verdict = record.topic == topics.VERDICTS
        result = parse_verdict(record.value) if is_verdict else parse_ranking(record.value)
        record.check_not_from_the_future(result, self._max_skew)
        if is_verdict:
            return self._batch.add_verdict(self._named(result))
        self._batch.add_ranking(result, self._topology.current())
        self._newest_epoch = max(result["epoch_start"], self._newest_epoch or 0)

    def write(self) -> None:
        """Write what there is, and delete what is past the limits. A failure is tried again."""
        started = time.thread_time()
        try:
            if self._written is not None:
                self._write()
            elif self._writer.acquire():
                self._take_over()
        except (*FAILURES, UserError) as error:
            self._error = first_line(error)
            self.disk.failed(self._error)
        else:
            self._error = None
            self.disk.answered()
        pause = PAUSE_RATIO * (time.thread_time() - started)
        self._next_write = time.monotonic() + min(max(SHORTEST_PAUSE, pause), LONGEST_PAUSE)

    def _take_over(self) -> None:
        positions = self._writer.positions()
        with self.history.reading() as reading:
            still_open = map(Incident.from_json, reading.incidents(0, math.inf, status=OPEN))
        self._recorded = {incident.id: incident for incident in still_open}
        self.follower.seek(positions)
        self._written = positions

    def _write(self) -> None:
        self._add_own_incidents()
        self._visit_redis()
        try:
            if self._batch.rows or self._written != self.follower.positions:
                self._writer.write(self._batch, self.follower.positions)
                self._batch, self._written = Batch(), dict(self.follower.positions)
                self._next_trim = 0.0
        finally:
            if time.monotonic() >= self._next_trim:
                self.bytes, self._next_trim = self._writer.trim(), time.monotonic() + TRIM_INTERVAL

    def _add_incident(self, incident: Incident) -> None:
        self._batch.add_incident(incident)
        self._recorded[incident.id] = incident

    def _add_own_incidents(self) -> None:
        """The topic lacks an open incident's progress, and all but links' and switches'."""
        if (incidents := self._incidents()) is None or not self.follower.caught_up:
            return
        own = {incident.id: incident for incident in incidents}
        for lost in [i for i in self._recorded.values() if i.id not in own and i.status == OPEN]:
            self._add_incident(lost.resolved(UNCONFIRMED))
        for incident in incidents:
            if incident != self._recorded.get(incident.id):
                self._add_incident(incident)
        self._recorded = own

    def _visit_redis(self) -> None:
        """Say where the history is, and after a new epoch copy when each agent was reporting."""
        with suppress(RedisFailure), self._store.client() as client:  # the archives log it
            note_location(client, self._writer.folder)
            if self._newest_epoch is not None:
                names = list(hosts.names_in(client, hosts.AGENTS))
                today = AGENTS.file_start(self._newest_epoch)
                for agent in hosts.read_agents(client, names).values():
                    for day in (today - AGENTS.span, today):
                        for row in rows.agent_rows(agent, day, day + AGENTS.span):
                            self._batch.add(AGENTS, day, row)
                self._newest_epoch = None

    def close(self) -> None:
        """Call it after the last whole turn."""
        if self._written is not None:
            self.write()
        self._writer.close()


def _parse_incident(value: bytes) -> Incident:
    """Raises BadRecord."""
    data = read(value, PublishedIncident)
    try:
        if 0 <= int(data["id"].partition("-")[0]) < MAX_TIMESTAMP:
            rows.incident_row(incident := Incident.from_json(data))
            return incident
    except (ValueError, TypeError, LookupError, OverflowError):
        pass
    raise BadRecord("not an incident that a sink made")

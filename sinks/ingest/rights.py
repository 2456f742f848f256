"""Whether Kafka lets the sink do its job. To a consumer, a forbidden topic only looks empty."""

import logging
import time
from collections.abc import Sequence

from confluent_kafka import KafkaException
from confluent_kafka.admin import AdminClient

from dropvote.errors import UserError
from dropvote.kafka import topics
from dropvote.kafka.broker import NotAllowed, ensure_topics
from dropvote.kafka.rights import Right, denial, denied
from dropvote.kafka.settings import KafkaSettings
from sinks.health import Dependency
from sinks.ingest.follower import WAIT, Follower

log = logging.getLogger(__name__)

CHECK_INTERVAL = 5.0
READS = (topics.RANKINGS, topics.LATENCY_RANKINGS, topics.VERDICTS, topics.HEARTBEATS)


class KafkaRights:
    """Also creates the topic of incidents, once it may. One thread calls `turn`."""

    def __init__(
        self, kafka: KafkaSettings, admin: AdminClient, followers: Sequence[Follower]
    ) -> None:
        """Blocks for the first check."""
        self.missing: list[Right] = []
        self._admin, self._followers = admin, followers
        self._incidents = kafka.scoped(topics.INCIDENTS)
        self._needed = [Right("Read", "topic", kafka.scoped(topic)) for topic in READS]
        self._needed.append(Right("Write", "topic", self._incidents))
        self.topic = Dependency(f"The creation of {self._incidents}")
        self._has_topic = False
        self._next_check = 0.0
        self.turn()

    def turn(self) -> None:
        if time.monotonic() < self._next_check:
            time.sleep(WAIT)
            return
        self._next_check = time.monotonic() + CHECK_INTERVAL
        try:
            missing = denied(self._admin, self._needed, timeout=2)
        except KafkaException:  # the followers report a broker that is away
            missing = [right for right in self.missing if right in self._needed]
        if not self._has_topic and self._needed[-1] not in missing:
            missing += self._create_topic()
        if missing and missing != self.missing:
            log.warning("%s. The sink goes on once that is granted", denial(missing))
        if granted := [right for right in self.missing if right not in missing]:
            log.info("Kafka now allows %s", ", ".join(map(str, granted)))
            for follower in self._followers:
                follower.retry([right.name for right in granted])
        self.missing = missing

    def _create_topic(self) -> list[Right]:
        """Give the right that it lacks for that, if any. Alerts need not wait for the topic."""
        try:
            self._has_topic = bool(ensure_topics(self._admin, {self._incidents: 1}))
        except NotAllowed:
            return [Right("Create", "topic", self._incidents)]
        except UserError as error:
            self.topic.failed(str(error))
        else:
            self.topic.answered()
        return []

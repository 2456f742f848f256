"""Events to Kafka, through an outage if need be."""

import logging
from collections.abc import Sequence
from functools import partial

from confluent_kafka import KafkaError, KafkaException, Message, Producer

from dropvote.codec import encode_records
from dropvote.errors import UserError
from dropvote.events import Event
from dropvote.kafka import broker, topics
from dropvote.kafka.rights import DENIALS, Right, denial
from dropvote.kafka.settings import KafkaSettings
from producers.agent.counters import Counters, Loss
from producers.publish import DEFAULT_PARTITIONS

log = logging.getLogger(__name__)

QUEUE_BYTES = 4 * 2**20
QUEUE_RECORDS = 10_000
SAMPLES_SHARE = 0.25  # of the queue. In an outage the rest is kept for the events that vote.
_FLUSH_SECONDS = 5.0
_NOW, _NO_TIMESTAMP = 0, -1  # as a record's own timestamp
_NO_TOPIC = (KafkaError.UNKNOWN_TOPIC_OR_PART, KafkaError._UNKNOWN_TOPIC)


def _create_topics(kafka: KafkaSettings) -> None:
    """Create the input topics if there are none. The stream, which may start later, does too."""
    admin = broker.connect(kafka)
    try:
        if admin.list_topics(timeout=10).topics.keys().isdisjoint(map(kafka.scoped, topics.INPUTS)):
            broker.ensure_event_topics(admin, kafka, DEFAULT_PARTITIONS)
    except (UserError, KafkaException) as error:
        log.warning("%s", error)


class KafkaOutput:
    """Holds `queue_bytes` of events for as long as it takes. Raises UserError at the start only."""

    def __init__(
        self, kafka: KafkaSettings, host: str, counters: Counters, queue_bytes: int = QUEUE_BYTES
    ) -> None:
        self._kafka, self._key, self._counters = kafka, host.encode(), counters
        self._queue_bytes, self._bytes_queued = queue_bytes, 0
        self._down = self._full = False
        self._refusing: set[str] = set()  # topics
        self._timestamp = _NOW
        _create_topics(kafka)
        self._producer = Producer(
            {
                **kafka.client_config(),
                **broker.FAILOVER,
                "batch.size": 64_000,  # so that a request gets through a lossy link in that time
                "client.id": "dropvote-agent",
                "logger": broker.CLIENT_LOG,
                "error_cb": self._on_error,
                "queue.buffering.max.kbytes": queue_bytes // 1024,
                "queue.buffering.max.messages": QUEUE_RECORDS,
                "message.timeout.ms": 0,
                # The stream judges an epoch's end by the order of records, which retries must keep.
                "max.in.flight.requests.per.connection": 1,
                "reconnect.backoff.max.ms": 2000,
                "socket.keepalive.enable": True,
                # How soon a topic or a right that was missing is noticed.
                "topic.metadata.refresh.interval.ms": 60_000,
            }
        )

    def send(self, events: Sequence[Event]) -> None:
        self._producer.poll(0)
        for topic in (*topics.INPUTS, topics.SAMPLES):
            for record in encode_records(e for e in events if topics.TOPIC_OF[type(e)] == topic):
                if topic != topics.SAMPLES or self._has_room_for_samples():
                    self._produce(self._kafka.scoped(topic), record)
                else:
                    self._counters.lost[Loss.QUEUE_FULL] += _events_in(record)

    def close(self) -> None:
        if self._producer.flush(_FLUSH_SECONDS):
            log.warning("Kafka did not take the last %d events", self._counters.queued)
            self._producer.purge()
            self._producer.flush(0)

    def _has_room_for_samples(self) -> bool:
        used = max(self._bytes_queued / self._queue_bytes, len(self._producer) / QUEUE_RECORDS)
        return used < SAMPLES_SHARE

    def _produce(self, topic: str, record: bytes) -> None:
        done = partial(self._done, topic, self._timestamp)
        try:
            self._producer.produce(
                topic, record, self._key, on_delivery=done, timestamp=self._timestamp
            )
        except BufferError:
            if not self._full:
                log.warning("the queue for Kafka is full; new events are dropped and counted")
            self._full = True
            self._counters.lost[Loss.QUEUE_FULL] += _events_in(record)
        except KafkaException as error:
            self._refused(topic, record, error.args[0])
        else:
            self._counters.queued += _events_in(record)
            self._bytes_queued += len(record)

    def _done(self, topic: str, timestamp: int, error: KafkaError | None, sent: Message) -> None:
        record = sent.value() or b""
        self._counters.queued -= _events_in(record)
        self._bytes_queued -= len(record)
        if not error:
            self._counters.published += _events_in(record)
            if self._down or topic in self._refusing:
                log.info("Kafka takes events again")
            self._down = self._full = False
            self._refusing.discard(topic)
        elif error.code() == KafkaError.INVALID_TIMESTAMP and timestamp == _NOW:
            # The stream can only name a host with a wrong clock if its events get there.
            if self._timestamp == _NOW:
                log.warning("Kafka finds this host's clock far off; check NTP")
            self._timestamp = _NO_TIMESTAMP
            self._produce(topic, record)
        else:
            self._refused(topic, record, error)

    def _refused(self, topic: str, record: bytes, error: KafkaError) -> None:
        self._counters.lost[Loss.UNDELIVERED] += _events_in(record)
        if topic in self._refusing:
            return
        self._refusing.add(topic)
        if error.code() in DENIALS:
            cause = denial([Right("Write", "topic", topic)])
        elif error.code() in _NO_TOPIC:
            cause = f"Kafka has no topic {topic}, which the stream creates"
        else:
            cause = f"Kafka did not take a record for {topic}: {error.str()}"
        log.warning("%s; its events are dropped and counted", cause)

    def _on_error(self, error: KafkaError) -> None:
        if not self._down:
            log.warning("Kafka: %s; events are held while they fit", error.str())
        self._down = True


def _events_in(record: bytes) -> int:
    return record.count(b"\n") + 1

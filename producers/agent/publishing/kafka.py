"""Events to Kafka, through an outage if need be."""

import logging
from collections.abc import Sequence
from functools import partial

from confluent_kafka import KafkaError, KafkaException, Message, Producer
from confluent_kafka.admin import AdminClient

from dropvote.codec import encode_records
from dropvote.errors import UserError
from dropvote.events import Event
from dropvote.kafka import broker, topics
from dropvote.kafka.settings import KafkaSettings
from producers.agent.counters import Counters, Loss
from producers.publish import DEFAULT_PARTITIONS

log = logging.getLogger(__name__)

QUEUE_BYTES = 4 * 2**20
_FLUSH_SECONDS = 5.0


def _create_topics(admin: AdminClient) -> None:
    """Create the input topics if there are none. The stream, which may start later, does too."""
    try:
        if admin.list_topics(timeout=10).topics.keys().isdisjoint(topics.INPUTS):
            broker.ensure_topics(admin, dict.fromkeys(topics.INPUTS, DEFAULT_PARTITIONS))
    except (UserError, KafkaException) as error:
        log.warning("%s", error)


class KafkaOutput:
    """Holds `queue_bytes` of events for as long as it takes. Raises UserError at the start only."""

    def __init__(
        self, kafka: KafkaSettings, host: str, counters: Counters, queue_bytes: int = QUEUE_BYTES
    ) -> None:
        self._key, self._counters = host.encode(), counters
        self._down = self._full = False
        _create_topics(broker.connect(kafka))
        self._producer = Producer(
            {
                **kafka.client_config(),
                "client.id": "dropvote-agent",
                "logger": broker.CLIENT_LOG,
                "error_cb": self._on_error,
                "queue.buffering.max.kbytes": queue_bytes // 1024,
                "queue.buffering.max.messages": 10_000,
                "message.timeout.ms": 0,
                # The stream judges an epoch's end by the order of records, which retries must keep.
                "max.in.flight.requests.per.connection": 1,
                "reconnect.backoff.max.ms": 2000,
                "socket.keepalive.enable": True,
            }
        )

    def send(self, events: Sequence[Event]) -> None:
        self._producer.poll(0)
        for topic in topics.INPUTS:
            for record in encode_records(e for e in events if topics.TOPIC_OF[type(e)] == topic):
                self._produce(topic, record)

    def close(self) -> None:
        if self._producer.flush(_FLUSH_SECONDS):
            log.warning("Kafka did not take the last %d events", self._counters.queued)
            self._producer.purge()
            self._producer.flush(0)

    def _produce(self, topic: str, record: bytes) -> None:
        count = record.count(b"\n") + 1
        try:
            self._producer.produce(topic, record, self._key, on_delivery=partial(self._done, count))
        except BufferError:
            if not self._full:
                log.warning("the queue for Kafka is full; new events are dropped and counted")
            self._full = True
            self._counters.lost[Loss.QUEUE_FULL] += count
        except KafkaException as error:
            self._on_error(error.args[0])
            self._counters.lost[Loss.UNDELIVERED] += count
        else:
            self._counters.queued += count

    def _done(self, count: int, error: KafkaError | None, _: Message) -> None:
        self._counters.queued -= count
        if error:
            self._on_error(error)
            self._counters.lost[Loss.UNDELIVERED] += count
            return
        self._counters.published += count
        if self._down:
            log.info("Kafka takes events again")
        self._down = self._full = False

    def _on_error(self, error: KafkaError) -> None:
        if not self._down:
            log.warning("Kafka: %s; events are held while they fit", error.str())
        self._down = True

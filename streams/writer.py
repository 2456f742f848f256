"""How a worker writes to Kafka."""

import asyncio
from functools import cache

from confluent_kafka import KafkaError, KafkaException, Message, Producer

from dropvote.kafka import topics
from dropvote.kafka.broker import CLIENT_LOG, FAILOVER
from dropvote.kafka.settings import KafkaSettings


class NotDelivered(Exception):
    """Kafka refused a record for good."""


class Writer:
    """Keeps records in order and tries for as long as the broker is away.

    Faust's own producer gives a record up without telling the commit, and takes ten times as long.
    """

    def __init__(self, kafka: KafkaSettings) -> None:
        self._scoped = cache(kafka.scoped)
        self._failure: str | None = None
        self._producer = Producer(
            {
                **kafka.client_config(),
                **FAILOVER,
                "enable.idempotence": True,
                "message.timeout.ms": 0,
                "linger.ms": 20,
                "queue.buffering.max.kbytes": 64_000,
                "reconnect.backoff.max.ms": 1_000,
                "allow.auto.create.topics": False,
                "topic.metadata.refresh.interval.ms": 5_000,  # how soon a new right is noticed
                "delivery.report.only.error": True,
                "on_delivery": self._on_failure,
                "logger": CLIENT_LOG,
            }
        )

    def send(
        self, topic: str, value: bytes | None, key: bytes | str | None = None, partition: int = -1
    ) -> None:
        """Queue a record for the fabric's own `topic`. Blocks while the queue is full."""
        topic = self._scoped(topic)
        while True:
            try:
                return self._producer.produce(topic, value, key, partition)
            except BufferError:
                self._producer.poll(0.05)
            except KafkaException as error:
                return self._refused(topic, error.args[0])

    async def delivered(self) -> None:
        """Wait until Kafka has all that was sent. Raises NotDelivered."""
        while len(self._producer) and not self._failure:
            await asyncio.to_thread(self._producer.flush, 0.2)
        if self._failure:
            raise NotDelivered(self._failure)

    def _on_failure(self, error: KafkaError | None, record: Message) -> None:
        if error:
            self._refused(record.topic(), error)

    def _refused(self, topic: str | None, error: KafkaError) -> None:
        # A bad line must not stop the rankings, which count it even when its letter is lost.
        if topic != self._scoped(topics.DEAD_LETTERS) and not self._failure:
            self._failure = f"Kafka did not take a record for {topic}: {error.str()}"

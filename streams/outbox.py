"""Everything that a worker writes to Kafka goes out through an outbox."""

import asyncio

from confluent_kafka import KafkaError, Message, Producer

from dropvote.kafka.broker import CLIENT_LOG
from dropvote.kafka.settings import KafkaSettings


class NotDelivered(Exception):
    """Kafka refused a record for good."""


class Outbox:
    """Keeps records in order and tries for as long as the broker is away.

    Faust's own producer gives a record up without telling the commit, and takes ten times as long.
    """

    def __init__(self, kafka: KafkaSettings) -> None:
        self._kafka = kafka
        self._failure: str | None = None
        self._producer = Producer(
            {
                **kafka.client_config(),
                "enable.idempotence": True,
                "message.timeout.ms": 0,
                "linger.ms": 20,
                "queue.buffering.max.kbytes": 64_000,
                "reconnect.backoff.max.ms": 1_000,
                "allow.auto.create.topics": False,
                "delivery.report.only.error": True,
                "on_delivery": self._on_failure,
                "logger": CLIENT_LOG,
            }
        )

    def _on_failure(self, error: KafkaError | None, record: Message) -> None:
        if error and not self._failure:
            self._failure = f"Kafka did not take a record for {record.topic()}: {error.str()}"

    def send(
        self, topic: str, value: bytes | None, key: bytes | str | None = None, partition: int = -1
    ) -> None:
        """Queue a record. Blocks while the queue is full."""
        while True:
            try:
                return self._producer.produce(self._kafka.scoped(topic), value, key, partition)
            except BufferError:
                self._producer.poll(0.05)

    async def delivered(self) -> None:
        """Wait until Kafka has all that was sent. Raises NotDelivered."""
        while len(self._producer) and not self._failure:
            await asyncio.to_thread(self._producer.flush, 0.2)
        if self._failure:
            raise NotDelivered(self._failure)

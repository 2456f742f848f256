"""Publishes changes of incidents, or of maintenance, to Kafka."""

from collections.abc import Iterable

import orjson
from confluent_kafka import KafkaError, Message, Producer

from dropvote.kafka import topics
from dropvote.kafka.broker import CLIENT_LOG, FAILOVER
from dropvote.kafka.settings import KafkaSettings
from sinks.health import Dependency
from sinks.records import Json

TIMEOUT = 3


class Announcer:
    def __init__(self, kafka: KafkaSettings, topic: str = topics.INCIDENTS) -> None:
        self._topic = kafka.scoped(topic)
        self.kafka = Dependency(f"Kafka at {kafka.broker}, for {self._topic},")
        self._producer = Producer(
            {
                **kafka.client_config(),
                **FAILOVER,
                "message.timeout.ms": TIMEOUT * 1000,
                "max.in.flight": 1,  # so that a retry cannot put "open" after "resolved"
                "reconnect.backoff.max.ms": 2_000,
                "logger": CLIENT_LOG,
            }
        )

    def announce(self, records: Iterable[tuple[bytes, Json]]) -> bool:
        """Publish keys and values. Block for a few seconds, and say whether Kafka took all."""
        errors: list[str] = []

        def delivered(error: KafkaError | None, _: Message) -> None:
            if error:
                errors.append(error.str())

        for key, value in records:
            self._producer.produce(self._topic, orjson.dumps(value), key, on_delivery=delivered)
        if self._producer.flush(TIMEOUT + 2) or errors:
            self.kafka.failed(errors[0] if errors else "no answer")
        else:
            self.kafka.answered()
        return self.kafka.up

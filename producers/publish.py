"""Publishing many hosts' events from one process, as their agents would have."""

import logging
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress

from confluent_kafka import KafkaError, KafkaException, Message, Producer

from dropvote.codec import REPLAY_HEADER, encode_records
from dropvote.errors import UserError
from dropvote.events import Event
from dropvote.kafka import topics
from dropvote.kafka.broker import CLIENT_LOG, FAILOVER, connect, ensure_event_topics
from dropvote.kafka.rights import Right, denied
from dropvote.kafka.settings import KafkaSettings

log = logging.getLogger(__name__)

DEFAULT_PARTITIONS = 8


class Publisher:
    """Creates the input topics that are missing, and sends each host's events under its key.

    Every method blocks, and raises UserError once a record has gone `timeout` seconds undelivered.
    """

    def __init__(
        self,
        kafka: KafkaSettings,
        partitions: int = DEFAULT_PARTITIONS,
        *,
        replayed: bool = False,
        timeout: float = 60.0,
    ) -> None:
        admin, samples = connect(kafka), Right("Write", "topic", kafka.scoped(topics.SAMPLES))
        self._takes_samples = ensure_event_topics(admin, kafka, partitions)
        with suppress(KafkaException):  # a broker that does not tell will refuse the records
            self._takes_samples &= not denied(admin, [samples])
        self.samples_left_out = 0
        self._producer = Producer(
            {
                **kafka.client_config(),
                **FAILOVER,
                "acks": "all",
                # A retry must not overtake: the stream reads each partition's progress in time.
                "max.in.flight.requests.per.connection": 1,
                "delivery.timeout.ms": int(1000 * timeout),
                "delivery.report.only.error": True,
                "logger": CLIENT_LOG,
            }
        )
        # The header keeps the stream from taking old events for those of a host with a slow clock.
        self._headers: list[tuple[str, str | bytes | None]] = (
            [(REPLAY_HEADER, b"1")] if replayed else []
        )
        self._kafka = kafka
        self._failure: str | None = None

    def send(self, events: Iterable[Event]) -> None:
        """Queue events, batched by topic and host. They should span no more than one epoch."""
        batches: dict[tuple[str, str], list[Event]] = defaultdict(list)
        for event in events:
            batches[topics.TOPIC_OF[type(event)], event.host].append(event)
        for (topic, host), batch in batches.items():
            if topic == topics.SAMPLES and not self._takes_samples:
                self._leave_out(len(batch))
                continue
            for record in encode_records(batch):
                self._produce(self._kafka.scoped(topic), host.encode(), record)
        self._poll(0)

    def flush(self) -> None:
        """Wait until the broker has acknowledged every record."""
        while self._producer.flush(0.2):
            self._poll(0)
        self._poll(0)

    def _leave_out(self, samples: int) -> None:
        if not self.samples_left_out:
            topic = self._kafka.scoped(topics.SAMPLES)
            log.warning("Samples are left out: create %s, and let this user write to it.", topic)
        self.samples_left_out += samples

    def _produce(self, topic: str, key: bytes, record: bytes) -> None:
        while True:
            try:
                self._producer.produce(
                    topic, record, key, headers=self._headers, on_delivery=self._note_failure
                )
            except BufferError:
                self._poll(0.1)
            except KafkaException as error:
                raise UserError(f"Kafka refused {topic}: {error.args[0].str()}") from None
            else:
                return

    def _note_failure(self, error: KafkaError | None, record: Message) -> None:
        if error and not self._failure:
            self._failure = f"{record.topic()}: {error.str()}"

    def _poll(self, timeout: float) -> None:
        self._producer.poll(timeout)
        if self._failure:
            raise UserError(
                f"Kafka at {self._kafka.broker} did not take every event ({self._failure}). "
                "Check the broker and run this again: an event delivered twice counts once."
            )

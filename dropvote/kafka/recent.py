"""The events of the last few minutes, read once and outside any consumer group."""

import time
from collections.abc import Callable, Collection, Iterator
from contextlib import closing

from confluent_kafka import Consumer, KafkaError, KafkaException, TopicPartition

from dropvote.codec import decode_record
from dropvote.errors import UserError
from dropvote.events import Event
from dropvote.kafka.broker import CLIENT_LOG, FAILOVER, connect
from dropvote.kafka.rights import Right, denial
from dropvote.kafka.settings import KafkaSettings

_PATIENCE = 30.0  # seconds without an answer


def read_recent(
    kafka: KafkaSettings, topics: Collection[str], seconds: float, on_bad: Callable[[str], None]
) -> Iterator[Event]:
    """Yield the events that reached some topics in the last `seconds`. Blocks. Raises UserError.

    Nothing is committed, so the stream loses nothing to it. `on_bad` is told of each bad line.
    """
    connect(kafka)
    config = kafka.client_config() | FAILOVER
    config |= {
        "group.id": kafka.scoped("dropvote-reader"),  # the client wants one, and never joins it
        "enable.auto.commit": False,
        "enable.partition.eof": True,
        "fetch.wait.max.ms": 100,
        "logger": CLIENT_LOG,
    }
    now = time.time()
    try:
        with closing(Consumer(config)) as consumer:
            starts = _starts(consumer, list(map(kafka.scoped, topics)), now - seconds)
            consumer.assign(starts)
            unread = {(each.topic, each.partition) for each in starts}
            yield from _read(consumer, unread, now - seconds, now, on_bad)
    except KafkaException as error:
        raise UserError(f"Cannot read events from Kafka: {error.args[0].str()}") from None


def _starts(consumer: Consumer, names: list[str], since: float) -> list[TopicPartition]:
    present = consumer.list_topics(timeout=_PATIENCE).topics
    if present.keys().isdisjoint(names):
        raise UserError(
            f"Kafka shows none of the topics {', '.join(names)}. "
            "Start some agents, or check --fabric and this user's right to read them."
        )
    wanted = [
        TopicPartition(name, partition, max(int(1000 * since), 0))
        for name in names
        if name in present
        for partition in present[name].partitions
    ]
    return [each for each in consumer.offsets_for_times(wanted, _PATIENCE) if each.offset >= 0]


def _read(
    consumer: Consumer,
    unread: set[tuple[str, int]],
    since: float,
    until: float,
    on_bad: Callable[[str], None],
) -> Iterator[Event]:
    deadline = time.monotonic() + _PATIENCE
    while unread:
        if time.monotonic() > deadline:
            topic, partition = min(unread)
            raise UserError(f"Kafka stopped answering for partition {partition} of {topic}.")
        for record in consumer.consume(500, 0.1):
            place, error = (record.topic() or "", record.partition() or 0), record.error()
            if error and error.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
                raise UserError(f"{denial([Right('Read', 'topic', place[0])])}.")
            if place not in unread or (error and error.code() != KafkaError._PARTITION_EOF):
                continue
            if not error and record.timestamp()[1] >= 1000 * since:  # Tansu starts too early
                events, rejected = decode_record(record.value())
                for line in rejected:
                    on_bad(f"{place[0]}, partition {place[1]} at {record.offset()}: {line.reason}")
                yield from events
            if error or record.timestamp()[1] > 1000 * until:
                unread.remove(place)
            deadline = time.monotonic() + _PATIENCE

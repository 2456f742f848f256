"""The stream's own topics and group, the rights that it needs, and the creation of its topics."""

from contextlib import suppress

from confluent_kafka.admin import AdminClient

from dropvote.errors import UserError
from dropvote.kafka import topics
from dropvote.kafka.broker import NotAllowed, ensure_event_topics, ensure_topics
from dropvote.kafka.rights import Right
from dropvote.kafka.settings import KafkaSettings

GROUP = "dropvote-stream"
SESSION_TIMEOUT = 6  # seconds after which the group misses a worker: the least that Kafka allows
PARTIALS = "dropvote.stream.partials"
CHANGELOG = "dropvote.stream.changelog"

# Nothing here may expire with age: an open epoch has to outlast any outage. Compaction skips the
# newest segment, and a worker that takes over reads all that is left, so segments are small.
_CHANGELOG_CONFIG = {
    "cleanup.policy": "compact",
    "segment.ms": "60000",
    "segment.bytes": str(64 << 20),
    "min.cleanable.dirty.ratio": "0.1",
    "delete.retention.ms": "60000",
}


def needed_rights(kafka: KafkaSettings) -> list[Right]:
    """Give the rights on topics without which no epoch can be ranked."""
    results = (topics.RANKINGS, topics.LATENCY_RANKINGS, topics.VERDICTS)
    return [
        *(Right("Read", "topic", kafka.scoped(t)) for t in (*topics.INPUTS, PARTIALS, CHANGELOG)),
        *(Right("Write", "topic", kafka.scoped(t)) for t in (*results, PARTIALS, CHANGELOG)),
    ]


def create_topics(admin: AdminClient, kafka: KafkaSettings, partitions: int) -> None:
    """Create the missing topics. Raises UserError, but not for those of samples or dead letters."""
    ensure_event_topics(admin, kafka, partitions)
    partials, changelog = kafka.scoped(PARTIALS), kafka.scoped(CHANGELOG)
    single = [kafka.scoped(topics.RANKINGS), kafka.scoped(topics.LATENCY_RANKINGS), partials]
    counts = ensure_topics(
        admin, {kafka.scoped(topics.VERDICTS): partitions, **dict.fromkeys(single, 1)}
    )
    counts |= ensure_topics(admin, {changelog: 1}, config=_CHANGELOG_CONFIG)
    with suppress(NotAllowed):
        ensure_topics(admin, {kafka.scoped(topics.DEAD_LETTERS): 1})
    for topic in (partials, changelog):
        if counts[topic] != 1:
            raise UserError(
                f"The topic {topic} has {counts[topic]} partitions and must have 1. "
                "Delete it, and the stream creates it again."
            )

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
SHARDS = 8  # into which hosts are divided, and so the most workers that can sum

EVENTS = "dropvote.stream.events"
PARTIALS = "dropvote.stream.partials"
SUMS = "dropvote.stream.sums"
WINDOWS = "dropvote.stream.windows"  # the changelog of the shards' table
CHANGELOG = "dropvote.stream.changelog"  # and that of the close and rank stages'
_LOGS, _CHANGELOGS = {EVENTS: SHARDS, PARTIALS: 1, SUMS: 1}, {WINDOWS: SHARDS, CHANGELOG: 1}
OWN_TOPICS = _LOGS | _CHANGELOGS  # with their partitions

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
        *(Right("Read", "topic", kafka.scoped(t)) for t in (*topics.INPUTS, *OWN_TOPICS)),
        *(Right("Write", "topic", kafka.scoped(t)) for t in (*results, *OWN_TOPICS)),
    ]


def create_topics(admin: AdminClient, kafka: KafkaSettings, partitions: int) -> None:
    """Create the missing topics. Raises UserError, but not for those of samples or dead letters."""
    ensure_event_topics(admin, kafka, partitions)

    def scoped(partitions: dict[str, int]) -> dict[str, int]:
        return {kafka.scoped(topic): count for topic, count in partitions.items()}

    results = {topics.VERDICTS: partitions, topics.RANKINGS: 1, topics.LATENCY_RANKINGS: 1}
    counts = ensure_topics(admin, scoped(results | _LOGS))
    counts |= ensure_topics(admin, scoped(_CHANGELOGS), config=_CHANGELOG_CONFIG)
    with suppress(NotAllowed):
        ensure_topics(admin, {kafka.scoped(topics.DEAD_LETTERS): 1})
    for topic, wanted in scoped(OWN_TOPICS).items():
        if counts[topic] != wanted:
            raise UserError(
                f"The topic {topic} has {counts[topic]} partitions and must have {wanted}. "
                "Delete it, and the stream creates it again."
            )

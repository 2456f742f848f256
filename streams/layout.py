"""The stream's own topics and group, and the creation of all the topics that it needs."""

from confluent_kafka.admin import AdminClient

from dropvote.errors import UserError
from dropvote.kafka import topics
from dropvote.kafka.broker import ensure_topics

GROUP = "dropvote-stream"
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


def create_topics(admin: AdminClient, partitions: int) -> dict[str, int]:
    """Create the missing topics, and give each input's number of partitions. Raises UserError."""
    spread = dict.fromkeys([*topics.INPUTS, topics.VERDICTS], partitions)
    single = [topics.RANKINGS, topics.LATENCY_RANKINGS, topics.DEAD_LETTERS, PARTIALS]
    counts = ensure_topics(admin, spread | dict.fromkeys(single, 1))
    counts |= ensure_topics(admin, {CHANGELOG: 1}, config=_CHANGELOG_CONFIG)
    for topic in (PARTIALS, CHANGELOG):
        if counts[topic] != 1:
            raise UserError(
                f"The topic {topic} has {counts[topic]} partitions and must have 1. "
                "Delete it, and the stream creates it again."
            )
    return {topic: counts[topic] for topic in topics.INPUTS}

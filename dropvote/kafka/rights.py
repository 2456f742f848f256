"""Which rights Kafka's ACLs deny this user. Asking for them needs no right of its own."""

from collections.abc import Collection
from concurrent.futures import Future
from typing import Any, Literal, NamedTuple

from confluent_kafka import KafkaError, KafkaException, TopicCollection
from confluent_kafka.admin import AdminClient

DENIALS = (KafkaError.TOPIC_AUTHORIZATION_FAILED, KafkaError.GROUP_AUTHORIZATION_FAILED)


class Right(NamedTuple):
    operation: Literal["Read", "Write", "Create"]
    kind: Literal["topic", "group"]
    name: str

    def __str__(self) -> str:
        return f"{self.operation} on the {self.kind} {self.name}"


def denial(rights: Collection[Right]) -> str:
    return f"Kafka denies this user {', '.join(map(str, rights))}"


def _is_denied(right: Right, description: Future[Any]) -> bool:
    try:
        allowed = description.result().authorized_operations
    except KafkaException as error:
        code = error.args[0].code()
        if code in DENIALS or code == KafkaError.UNKNOWN_TOPIC_OR_PART:
            return code in DENIALS
        raise
    # Whoever gets an answer may at least describe. So an empty list is a broker that does not tell.
    return bool(allowed) and {right.operation.upper(), "ALL"}.isdisjoint(op.name for op in allowed)


def denied(admin: AdminClient, rights: Collection[Right], timeout: float = 5.0) -> list[Right]:
    """Give those of `rights` on topics that the user lacks. Blocks, and raises KafkaException.

    Of a topic that does not exist, Kafka only tells whether the user has any right at all.
    """
    descriptions = admin.describe_topics(
        TopicCollection(sorted({right.name for right in rights})),
        include_authorized_operations=True,
        request_timeout=timeout,
    )
    return [right for right in rights if _is_denied(right, descriptions[right.name])]

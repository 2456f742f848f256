"""What every stage does first with Kafka: check that it answers, and create topics."""

import logging
import time
from collections.abc import Iterator, Mapping
from itertools import combinations

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import AdminClient
from confluent_kafka.cimpl import NewTopic

from dropvote.errors import UserError
from dropvote.kafka import topics
from dropvote.kafka.rights import DENIALS, Right, denial
from dropvote.kafka.settings import KafkaSettings

log = logging.getLogger(__name__)

# librdkafka's own log repeats each failure; the error callback gives the cause once.
CLIENT_LOG = logging.getLogger("librdkafka")
CLIENT_LOG.setLevel(logging.CRITICAL + 1)

# librdkafka would wait a minute on a broker that has frozen. Epochs are not held open that long.
FAILOVER = {"socket.timeout.ms": 5_000, "socket.connection.setup.timeout.ms": 5_000}

# The broker's clock stamps these records. Kafka 4 would refuse those of a host that is over an hour
# ahead, which could then not be named, and retention would go by the hosts' clocks.
_EVENTS_CONFIG = {"message.timestamp.type": "LogAppendTime"}

# A topic's other settings make it cheaper or tidier. Without this one it would lose records.
_ESSENTIAL = "cleanup.policy"
# How managed services turn down a setting that they fix, or a value outside their bounds.
_REFUSALS = (KafkaError.POLICY_VIOLATION, KafkaError.INVALID_CONFIG, KafkaError.INVALID_REQUEST)


class NotAllowed(UserError):
    """Kafka's ACLs forbid it."""


def connect(kafka: KafkaSettings, timeout: float = 10.0) -> AdminClient:
    """Block until the broker answers. Raises UserError, with the cause, after `timeout` seconds."""
    errors: list[KafkaError] = []
    config = kafka.client_config()
    config.update(error_cb=errors.append, logger=CLIENT_LOG)
    try:
        admin = AdminClient(config)
    except KafkaException as error:
        raise UserError(f"Kafka's settings do not work: {error.args[0].str()}") from None
    deadline = time.monotonic() + timeout
    while True:
        try:
            admin.list_topics(timeout=1.0)
        except KafkaException:
            admin.poll(0)
        else:
            return admin
        causes = {error.code(): error.str() for error in errors}
        if cause := causes.get(KafkaError._AUTHENTICATION):
            if kafka.oidc and "acquire" in cause:
                raise UserError(
                    f"{kafka.oidc.token_url} gave no token: {cause.strip()}. "
                    "Check the --sasl options and the client's secret."
                )
            raise UserError(f"Kafka refused the login: {cause}. Check the --sasl options.")
        if cause := causes.get(KafkaError._SSL):
            raise UserError(f"TLS to Kafka failed: {cause}. Check --tls-ca and the broker's name.")
        if time.monotonic() >= deadline:
            cause = causes.get(KafkaError._RESOLVE) or causes.get(KafkaError._TRANSPORT)
            raise UserError(
                f"Cannot reach Kafka at {kafka.broker} ({cause or 'no answer'}). "
                "Start the broker, or check --broker and the --tls and --sasl options."
            )


def _fallbacks(config: Mapping[str, str]) -> Iterator[dict[str, str]]:
    """Yield the settings whole, then with each one left out, then with each two, and so on.

    Services word their refusals differently, so trying is the only general way to learn which
    settings they take.
    """
    optional = [key for key in config if key != _ESSENTIAL]
    for count in range(len(optional) + 1):
        for left_out in combinations(optional, count):
            yield {key: value for key, value in config.items() if key not in left_out}


def _create(
    admin: AdminClient, missing: Mapping[str, int], replicas: int, config: Mapping[str, str]
) -> None:
    """Create topics with as many of the settings as the broker takes. Raises UserError."""
    refusals: dict[str, str] = {}  # the broker's last word on each topic
    for settings in _fallbacks(config):
        if not missing:
            return
        asked = [NewTopic(name, n, replicas, config=settings) for name, n in missing.items()]
        refused = {}
        for name, created in admin.create_topics(asked).items():
            failure = created.exception()
            if not failure:
                if left_out := ", ".join(key for key in config if key not in settings):
                    log.warning("Kafka refuses our %s, so %s has its defaults.", left_out, name)
            elif (error := failure.args[0]).code() in DENIALS:
                lacking = denial([Right("Create", "topic", name)])
                raise NotAllowed(f"{lacking}. Grant that, or create the topic yourself.")
            elif error.code() in _REFUSALS:
                refused[name], refusals[name] = missing[name], error.str()
            elif error.code() != KafkaError.TOPIC_ALREADY_EXISTS:
                raise _cannot_create(name, error.str())
        missing = refused
    for name in missing:
        raise _cannot_create(name, refusals[name])


def _cannot_create(topic: str, cause: str) -> UserError:
    return UserError(f"Cannot create the topic {topic}: {cause.rstrip('.')}. Create it yourself.")


def ensure_topics(
    admin: AdminClient,
    partitions: Mapping[str, int],
    replicas: int | None = None,
    config: Mapping[str, str] | None = None,
) -> dict[str, int]:
    """Create the topics that are missing, and give each one's real number of partitions.

    With no `replicas`, a topic gets three, or as many as there are brokers. A setting that the
    broker refuses is left out with a warning, unless it is `cleanup.policy`. Raises UserError.
    """
    try:
        cluster = admin.list_topics(timeout=10)
        replicas = replicas or min(3, len(cluster.brokers))
        missing = {name: count for name, count in partitions.items() if name not in cluster.topics}
        _create(admin, missing, replicas, config or {})
        # A new topic takes a moment to show in the metadata.
        for _ in range(100):
            counts = {name: len(topic.partitions) for name, topic in cluster.topics.items()}
            if all(counts.get(name) for name in partitions):
                return {name: counts[name] for name in partitions}
            time.sleep(0.1)
            cluster = admin.list_topics(timeout=10)
    except KafkaException as error:
        raise UserError(f"Kafka did not list its topics: {error.args[0].str()}") from None
    raise UserError(f"Kafka does not show all of {', '.join(partitions)}. Check this user's ACLs.")


def ensure_event_topics(admin: AdminClient, kafka: KafkaSettings, partitions: int) -> bool:
    """Create the missing topics of events, like those that exist or else with `partitions`.

    Say whether that of samples is there, which is optional. Raises UserError for the others.
    """
    names = list(map(kafka.scoped, topics.INPUTS))
    try:
        present = admin.list_topics(timeout=10).topics
    except KafkaException as error:
        raise UserError(f"Kafka did not list its topics: {error.args[0].str()}") from None
    counts = [len(present[name].partitions) for name in names if name in present]
    partitions = max(counts, default=0) or partitions
    ensure_topics(admin, dict.fromkeys(names, partitions), config=_EVENTS_CONFIG)
    try:
        ensure_topics(admin, {kafka.scoped(topics.SAMPLES): partitions}, config=_EVENTS_CONFIG)
    except UserError:
        return False
    return True

"""Checks of Kafka: that it answers, has the topics of events, and lets this user write to them."""

from collections.abc import Iterator

from confluent_kafka import KafkaException
from confluent_kafka.admin import AdminClient

from dropvote.errors import UserError
from dropvote.kafka import topics
from dropvote.kafka.broker import connect
from dropvote.kafka.fabrics import scoped
from dropvote.kafka.rights import Right, denial, denied
from dropvote.kafka.settings import KafkaSettings
from producers.doctor.finding import Finding, Status

_TIMEOUT = 5.0
_CREATE = "Start `dropvote stream`, which creates them, and let this user describe them."


def check_broker(kafka: KafkaSettings | None, agent: bool) -> Iterator[Finding]:
    if kafka is None:
        yield Finding("broker", Status.SKIP, "not checked", "Give --broker HOST:PORT.")
        return
    try:
        admin = connect(kafka, _TIMEOUT)
        cluster = admin.list_topics(timeout=_TIMEOUT)
    except UserError as error:
        yield Finding.from_error("broker", Status.FAIL, error)
        return
    except KafkaException as error:
        yield Finding("broker", Status.FAIL, error.args[0].str(), "Check the broker's log.")
        return
    nodes = ", ".join(sorted(f"{node.host}:{node.port}" for node in cluster.brokers.values()))
    yield Finding("broker", Status.OK, f"answers over {kafka.security_protocol}, as {nodes}")
    partitions = {name: len(topic.partitions) for name, topic in cluster.topics.items()}
    yield check_topics(partitions, kafka.fabric)
    if agent:
        yield _check_rights(admin, kafka)


def check_topics(partitions: dict[str, int], fabric: str | None = None) -> Finding:
    inputs = [scoped(name, fabric) for name in topics.INPUTS]
    if missing := [name for name in inputs if name not in partitions]:
        return Finding("topics", Status.WARN, f"missing: {', '.join(missing)}", _CREATE)
    counts = {partitions[name] for name in inputs}
    if len(counts) > 1:
        detail = ", ".join(f"{name} has {partitions[name]}" for name in inputs)
        return Finding("topics", Status.FAIL, detail, "Give all three equally many partitions.")
    if (samples := scoped(topics.SAMPLES, fabric)) not in partitions:
        detail = f"missing: {samples}, so the blame goes without samples"
        return Finding("topics", Status.WARN, detail, _CREATE)
    return Finding("topics", Status.OK, f"the input topics have {counts.pop()} partitions each")


def _check_rights(admin: AdminClient, kafka: KafkaSettings) -> Finding:
    *needed, samples = (
        Right("Write", "topic", kafka.scoped(name)) for name in (*topics.INPUTS, topics.SAMPLES)
    )
    try:
        lacking = denied(admin, [*needed, samples], _TIMEOUT)
    except KafkaException as error:
        return Finding("rights", Status.SKIP, f"Kafka does not tell: {error.args[0].str()}")
    if not lacking:
        return Finding("rights", Status.OK, "this user may write events")
    status = Status.WARN if lacking == [samples] else Status.FAIL
    return Finding("rights", status, denial(lacking), "Grant that in Kafka's ACLs.")

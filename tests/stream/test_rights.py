"""Kafka's ACLs: a missing right is named, and costs no more than it must."""

import time

import orjson

from dropvote.events import Heartbeat
from dropvote.kafka import topics
from dropvote.kafka.broker import connect
from producers.agent.counters import Counters, Loss
from producers.agent.publishing.kafka import KafkaOutput
from streams.layout import GROUP, OWN_TOPICS, create_topics
from tests.support import read_topic, run_dropvote, wait_for
from tests.support.stages import beats, sampled, traced
from tests.support.streaming import (
    Outsider,
    analyze,
    assert_published,
    get,
    metric,
    records,
    total,
    write_events,
)

PAST = 1_790_000_010
RESULTS = (topics.RANKINGS, topics.LATENCY_RANKINGS, topics.VERDICTS)


def epoch(number):
    start = PAST + 30 * number
    return traced(start) + beats(start + 29), sampled(start + 1, "only-sampled")


def test_the_stream_names_each_missing_right_and_recovers_when_it_is_granted(
    apache_kafka, spawn, tmp_path
):
    kafka = apache_kafka
    create_topics(connect(kafka.settings), kafka.settings, 1)
    kafka.allow("Read", *topics.INPUTS, *OWN_TOPICS)
    kafka.allow("Write", *RESULTS, *OWN_TOPICS)
    outsider = Outsider(kafka.settings)
    kafka.allow("Describe", GROUP, resource="group")
    worker = spawn("stream", "--grace", 1, env=kafka.limited.environment)
    worker.wait_for_log(f"denies this user Read on the group {GROUP}")

    # With the least rights, it ranks without samples and outlives a bad line.
    kafka.allow("Read", GROUP, resource="group")
    worker.wait_for_log("ready")
    events, _ = epoch(0)
    outsider.send_record(topics.PATHS, b"bad")
    outsider.send(events).flush()
    assert total(assert_published(kafka.address, analyze(tmp_path, events)), "rejected_events") == 1
    assert f"Read on the topic {topics.SAMPLES}" in worker.log
    assert f"Write on the topic {topics.DEAD_LETTERS}" in worker.log
    assert metric(worker, "missing_rights") == 2
    assert "afresh" not in worker.log

    # A right that is taken away holds the epochs open, and loses none.
    kafka.revoke("Write", topics.VERDICTS)
    kafka.allow("Write", topics.DEAD_LETTERS)
    kafka.allow("Read", topics.SAMPLES)
    worker.wait_for_log(f"Write on the topic {topics.VERDICTS}. Grant that. This worker waits")
    later, samples = epoch(1)
    outsider.send_record(topics.PATHS, b"worse")
    outsider.send(later + samples).flush()
    kafka.allow("Write", topics.VERDICTS)
    assert_published(kafka.address, analyze(tmp_path, events + later + samples))
    assert [letter["payload"] for letter in records(kafka.address, topics.DEAD_LETTERS)] == [
        "worse"
    ]
    assert get(worker, "/readyz")[0] == 200
    assert metric(worker, "missing_rights") == 0
    assert "Traceback" not in worker.log


def test_producers_without_the_right_on_samples_deliver_the_rest(apache_kafka, tmp_path, caplog):
    kafka = apache_kafka
    create_topics(connect(kafka.settings), kafka.settings, 1)
    kafka.allow("Write", *topics.INPUTS)
    counters = Counters()
    output = KafkaOutput(kafka.limited.settings, "h1", counters)
    for second in range(3):
        output.send([Heartbeat(time.time() + second, "h1"), *sampled(time.time())])
        wait_for(lambda: output.send([]) or not counters.queued)
    output.close()
    assert (counters.published, counters.lost[Loss.UNDELIVERED]) == (3, 3)
    assert caplog.text.count(f"denies this user Write on the topic {topics.SAMPLES}") == 1

    environment = kafka.limited.environment
    file = write_events(tmp_path / "events", [*beats(PAST, ["h1"]), *sampled(PAST)])
    replay = run_dropvote("replay", file, env=environment, check=True)
    assert "Samples are left out" in replay.stderr
    assert len(read_topic(kafka.address, topics.HEARTBEATS)) == 4

    doctor = run_dropvote("doctor", "--format", "json", env=environment)
    (rights,) = (f for f in map(orjson.loads, doctor.stdout.splitlines()) if f["check"] == "rights")
    assert rights["status"] == "warn"
    assert topics.SAMPLES in rights["detail"]

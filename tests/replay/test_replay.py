import gzip
import json
import random

import pytest

from dropvote.codec import decode_record, encode_event
from dropvote.errors import UserError
from dropvote.events import Heartbeat, epoch_of
from dropvote.kafka import topics
from dropvote.kafka.broker import connect, ensure_topics
from dropvote.kafka.settings import KafkaSettings
from dropvote.simulator import SCENARIOS, Simulation
from dropvote.topology import load_topology
from producers.commands.feed import as_they_happen
from producers.commands.replay import in_time_order
from producers.publish import Publisher
from tests.support import read_topic, run_dropvote

EVENTS = [e for n in range(3) for e in Simulation(SCENARIOS["demo"]).epoch(n).events]
SHUFFLED = random.Random(0).sample(EVENTS, len(EVENTS))


def published(address):
    """Give each input topic's records, decoded."""
    return {t: [decode_record(r)[0] for r in read_topic(address, t)] for t in topics.INPUTS}


def events_in(records):
    return [event for batches in records.values() for batch in batches for event in batch]


def test_events_are_sorted_by_time_and_none_is_lost():
    ordered = list(in_time_order(SHUFFLED))
    assert [event.ts for event in ordered] == [event.ts for event in EVENTS]
    assert set(ordered) == set(EVENTS)


def test_a_shuffled_file_arrives_whole_and_in_time_order(broker, tmp_path):
    lines = [encode_event(event) for event in SHUFFLED]
    file = tmp_path / "events.jsonl.gz"
    file.write_bytes(gzip.compress(b"\r\n".join([lines[0], b"{oops", *lines[1:]])))
    result = run_dropvote("replay", file, "--broker", broker.address, "--partitions", 1)
    assert result.returncode == 0
    assert "events.jsonl.gz, line 2: not JSON" in result.stderr
    records = published(broker.address)
    assert sorted(map(encode_event, events_in(records))) == sorted(lines)
    for topic, batches in records.items():
        assert all(len({(e.host, int(e.ts)) for e in batch}) == 1 for batch in batches)
        assert {topics.TOPIC_OF[type(batch[0])] for batch in batches} == {topic}
        seconds = [int(batch[0].ts) for batch in batches]
        assert seconds == sorted(seconds)


def test_missing_topics_get_the_partitions_of_those_that_exist(embedded_kafka):
    kafka = KafkaSettings(embedded_kafka.address)
    admin = connect(kafka)
    ensure_topics(admin, {topics.PATHS: 3})
    Publisher(kafka)
    found = admin.list_topics(timeout=10).topics
    assert [len(found[name].partitions) for name in topics.INPUTS] == [3, 3, 3]


def test_an_undelivered_record_is_an_error(embedded_kafka):
    publisher = Publisher(KafkaSettings(embedded_kafka.address), timeout=1)
    embedded_kafka.stop()
    with pytest.raises(UserError, match="did not take every event"):
        publisher.send(EVENTS[:5])
        publisher.flush()


def test_a_file_with_no_event_in_it_fails(embedded_kafka):
    result = run_dropvote("replay", "-", "--broker", embedded_kafka.address, input="a,b\n1,2\n")
    assert result.returncode == 1
    assert "no line is a valid event" in result.stderr


def test_events_of_the_future_draw_a_warning(embedded_kafka):
    line = encode_event(Heartbeat(9e10, "h1")).decode()
    result = run_dropvote("replay", "-", "--broker", embedded_kafka.address, input=line, check=True)
    assert "in the future" in result.stderr


def test_no_event_is_fed_before_its_time():
    clock = [10.0]
    events = [Heartbeat(ts, "h1") for ts in (8.0, 9.0, 10.1, 10.2, 12.0)]
    batches = as_they_happen(events, lambda: clock[0], lambda s: clock.append(clock.pop() + s))
    assert [(clock[0], len(batch)) for batch in batches] == [(10.0, 2), (10.25, 2), (12.0, 1)]


def test_feed_prints_the_truth_and_repairs_the_fabric(embedded_kafka, tmp_path):
    options = ["--epoch", 1, "--epochs", 2, "--repair-after", 1, "--topology-out", tmp_path / "t"]
    result = run_dropvote("feed", "--broker", embedded_kafka.address, *options)
    before, after = map(json.loads, result.stdout.splitlines())
    links = set(load_topology(tmp_path / "t").links())
    assert [(link["from"], link["to"]) in links for link in before["failed"]] == [True] * 3
    assert after["failed"] == []
    epochs = [epoch_of(event.ts, 1) for event in events_in(published(embedded_kafka.address))]
    assert max(epochs) == min(epochs) + 1
    assert 64 <= epochs.count(max(epochs)) < 80 < 400 < epochs.count(min(epochs))


def test_an_endless_feed_ends_cleanly_on_sigterm(embedded_kafka, spawn):
    feed = spawn("feed", "--broker", embedded_kafka.address, "--epoch", 1)
    feed.wait_for_log("Published")
    assert feed.stop() == 0
    assert "Traceback" not in feed.log

"""One worker, a real broker, and `dropvote analyze` as the reference."""

import socket
import time

import pytest
from confluent_kafka.admin import NewPartitions

from dropvote.demo.embedded import free_port
from dropvote.events import Heartbeat, Path, SlowPath
from dropvote.kafka import topics
from dropvote.kafka.broker import connect
from dropvote.simulator import SCENARIOS, Simulation
from dropvote.topology import save_topology
from tests.support import run_dropvote, wait_for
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

SIMULATION = Simulation(SCENARIOS["demo"], seed=1)


def epochs(*numbers):
    return [event for number in numbers for event in SIMULATION.epoch(number).events]


@pytest.fixture
def topology(tmp_path):
    save_topology(SIMULATION.topology, tmp_path / "topology.json")
    return ("--topology", tmp_path / "topology.json")


def test_rankings_over_four_partitions_equal_those_of_analyze(
    broker, spawn, topology, tmp_path, monkeypatch
):
    (tmp_path / "cwd").mkdir()
    monkeypatch.chdir(tmp_path / "cwd")
    worker = spawn("stream", "--broker", broker.address, "--partitions", 4, *topology)
    events = epochs(0, 1, 2)
    paths = [event for event in events if isinstance(event, Path)]
    events += [SlowPath(*path[:4], rtt=0.2) for path in paths[:40]]
    worker.wait_for_log("ready")

    file = write_events(tmp_path / "events.jsonl", events)
    assert run_dropvote("replay", file, "--broker", broker.address).returncode == 0

    rankings = assert_published(broker.address, analyze(tmp_path, events, *topology))
    assert [ranking["epoch_start"] - 1_790_000_010 for ranking in rankings] == [0, 30, 60]
    assert all(ranking["blamed"] for ranking in rankings)
    assert metric(worker, "events_total") == len(events)
    assert 'topic="dropvote.paths"} 0.0' in get(worker, "/metrics")[1]
    assert get(worker, "/healthz") == get(worker, "/readyz") == (200, "ok\n")
    assert get(worker, "/table/")[0] == 404
    assert worker.stop() == 0
    assert "Traceback" not in worker.log
    assert not list((tmp_path / "cwd").iterdir())


def test_outside_producers_bad_input_and_a_changing_topology(
    apache_kafka, spawn, topology, tmp_path
):
    address = apache_kafka.address
    codecs = ("zstd", "lz4", "snappy", "gzip")
    producers = [
        Outsider(apache_kafka.settings, (3, 5, 2), **{"compression.type": codec})
        for codec in codecs
    ]
    outsider = producers[0]
    events = epochs(0, 1)
    for index, producer in enumerate(producers):
        producer.send(events[index::4]).flush()
    poison = [None, b"\xff\xfe", b"[]", b"[" * 5_000, b"x" * 950_000, b'{"v":2}', b"no\n" * 150]
    for value in poison:
        outsider.send_record(topics.PATHS, value)
    outsider.send([Heartbeat(time.time() + 86_400, "tomorrow")]).flush()
    worker = spawn("stream", "--broker", address, "--grace", 1, *topology)

    expected = analyze(tmp_path, events, *topology)
    rankings = assert_published(address, expected)
    assert total(rankings, "rejected_events") == 6 + 150
    assert rankings[0]["completeness"]["skewed_hosts"] == ["tomorrow"]
    letters = records(address, topics.DEAD_LETTERS)
    assert len(letters) == 6 + 100
    assert {letter["topic"] for letter in letters} == {topics.PATHS}
    assert max(len(letter["payload"]) for letter in letters) == 2_048
    assert any("the limit is 900000" in letter["reason"] for letter in letters)

    # A broken topology is reported and the old one kept. A straggler is counted, and no more.
    topology[1].write_text("{broken")
    worker.wait_for_log("Keeping the previous topology")
    wait_for(lambda: metric(worker, "topology_ok") == 0)
    outsider.send(events[:7]).send(epochs(2)).flush()
    save_topology(SIMULATION.topology, tmp_path / "old.json")
    expected += analyze(tmp_path, epochs(2), "--topology", tmp_path / "old.json")
    assert total(assert_published(address, expected), "late_events") == 7

    # An older epoch after newer ones, on new partitions, and on a topology with new names.
    admin = connect(apache_kafka.settings)
    admin.create_partitions([NewPartitions(topics.PATHS, 7)])[topics.PATHS].result()
    worker.wait_for_log("Assigned 17 input partitions")
    outsider = Outsider(apache_kafka.settings)
    topology[1].write_text((tmp_path / "old.json").read_text().replace('"agg', '"leaf'))
    worker.wait_for_log("Reloaded the topology")
    older = SIMULATION.epoch(start=1_780_000_000).events
    outsider.send(older).flush()
    expected += analyze(tmp_path, older, *topology)
    assert "leaf" in str(assert_published(address, expected)[-1]["links"])


def one_line_error(*arguments):
    done = run_dropvote("stream", *arguments)
    assert done.returncode == 1
    (line,) = done.stderr.splitlines()
    return line


def test_a_taken_port_is_one_line_with_the_remedy():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        listen = f"127.0.0.1:{taken.getsockname()[1]}"
        line = one_line_error("--broker", f"127.0.0.1:{free_port()}", "--listen", listen)
    assert listen in line
    assert "--listen" in line


def test_an_unreachable_broker_is_one_line_with_the_remedy():
    broker = f"127.0.0.1:{free_port()}"
    assert f"Cannot reach Kafka at {broker}" in one_line_error("--broker", broker)


def test_settings_that_cannot_work_are_refused_before_connecting():
    line = one_line_error("--broker", f"127.0.0.1:{free_port()}", "--adjustment", "ecmp")
    assert "--topology" in line

"""The delivery promise on Apache Kafka, with 8 partitions, 2 workers and things going wrong."""

import os
import random
import signal
import threading
import time
from itertools import count

import orjson
import pytest

from dropvote.demo.embedded import free_port
from dropvote.kafka import topics
from dropvote.simulator import SCENARIOS, Simulation
from dropvote.topology import save_topology
from tests.support import wait_for
from tests.support.streaming import Outsider, analyze, assert_published, get, metric, records, total

EPOCH = 3
SIMULATION = Simulation(SCENARIOS["demo"], seed=2)


class Fleet:
    """Live traffic, at its worst: each event twice, shuffled, on any partition, among poison."""

    def __init__(self, settings):
        self.events, self.poison = [], 0
        self._outsider = Outsider(settings)
        self._origin = time.time()
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)

    def _send(self, events):
        self.events += events
        self._outsider.send(random.Random(0).sample(events * 2, 2 * len(events)))
        self._outsider.send_record(topics.RETRANSMISSIONS, b'{"v":1,"type":"retrans')
        self.poison += 1

    def _epoch(self, number):
        return SIMULATION.epoch(number + 10_000, start=self._origin - 10_000 * EPOCH, length=EPOCH)

    def write_backlog(self, numbers):
        self._send([event for number in numbers for event in self._epoch(number).events])
        self._outsider.flush()

    def _run(self):
        for epoch in map(self._epoch, count()):
            for second in range(epoch.start, epoch.end):
                if self._stop.wait(second - time.time()):
                    return
                self._send([event for event in epoch.events if int(event.ts) == second])

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *error):
        self._stop.set()
        self._thread.join()
        self._outsider.flush()


class Pipeline:
    def __init__(self, kafka, spawn, directory):
        self.kafka, self._spawn, self._directory = kafka, spawn, directory
        save_topology(SIMULATION.topology, directory / "topology.json")
        self._options = ("--topology", directory / "topology.json", "--epoch", EPOCH)
        self.environment = {"DROPVOTE_BROKER": kafka.address}
        self.workers = []

    def start_workers(self, number):
        for _ in range(number):
            options = (*self._options, "--grace", 3)
            self.workers.append(self._spawn("stream", *options, env=self.environment))
        for worker in self.workers:
            worker.wait_for_log("ready")

    def ranker(self):
        def ranks(worker):
            return "the ranking" in worker.log.rpartition("Assigned")[2].partition("\n")[0]

        return wait_for(lambda: next(filter(ranks, self.workers), None))

    def wait_for_a_ranking(self):
        def published():
            return sum(worker.log.count("Ranked epoch") for worker in self.workers)

        before = published()
        wait_for(lambda: published() > before, 90, "another ranking")

    def assert_promise_kept(self, fleet):
        expected = analyze(self._directory, fleet.events, *self._options)
        rankings = assert_published(self.kafka.address, expected)
        assert total(rankings, "late_events") == total(rankings, "skewed_events") == 0
        assert total(rankings, "rejected_events") == fleet.poison
        letters = records(self.kafka.address, topics.DEAD_LETTERS)
        assert len({(letter["partition"], letter["offset"]) for letter in letters}) == fleet.poison
        for worker in self.workers:
            assert worker.process.poll() is None
            assert "Traceback" not in worker.log
        return rankings


@pytest.fixture
def pipeline(apache_kafka, redis_server, spawn, tmp_path):
    return Pipeline(apache_kafka, spawn, tmp_path)


def kill_the_ranker(pipeline):
    ranker = pipeline.ranker()
    assert metric(ranker, "open_epochs") > 0
    ranker.kill()
    pipeline.workers.remove(ranker)


def join_and_leave(pipeline):
    pipeline.start_workers(1)
    pipeline.wait_for_a_ranking()
    ranker = pipeline.ranker()
    assert ranker.stop() == 0
    pipeline.workers.remove(ranker)


def test_workers_that_die_join_and_leave_and_a_redis_restart_lose_nothing(
    pipeline, redis_server, spawn
):
    sink = ("--redis", redis_server.url, "--listen", free_port())
    spawn("sink", *sink, env=pipeline.environment)
    pipeline.start_workers(2)
    with Fleet(pipeline.kafka.settings) as fleet:
        wait_for(lambda: redis_server.client.get("dropvote:ranking:latest"), 90)
        kill_the_ranker(pipeline)
        redis_server.stop()
        join_and_leave(pipeline)
        redis_server.start()
    rankings = pipeline.assert_promise_kept(fleet)

    def stored(name):
        return orjson.loads(redis_server.client.get(f"dropvote:ranking:{name}") or b"null")

    wait_for(lambda: [stored(r["epoch_start"]) for r in rankings] == rankings, 60, "Redis")
    assert stored("latest") == max(rankings, key=lambda ranking: ranking["epoch_start"])


def restart_the_broker(pipeline):
    pipeline.kafka.stop()
    for worker in pipeline.workers:
        wait_for(lambda worker=worker: get(worker, "/readyz")[0] == 503)
        assert get(worker, "/healthz")[0] == 200
    pipeline.kafka.start()


def test_a_backlog_and_a_broker_restart_over_sasl_and_tls_lose_nothing(pipeline):
    secure = pipeline.kafka.secure
    pipeline.environment = secure.environment
    fleet = Fleet(secure.settings)
    fleet.write_backlog([*range(-3600, -3590), *range(-10, 0)])
    with fleet:
        pipeline.start_workers(2)
        pipeline.wait_for_a_ranking()
        restart_the_broker(pipeline)
    pipeline.assert_promise_kept(fleet)
    assert not any(secure.password in worker.log for worker in pipeline.workers)


def stall_the_ranker(pipeline):
    """It wakes after another has taken over, and writes what it had in hand."""
    ranker = pipeline.ranker()
    os.kill(ranker.process.pid, signal.SIGSTOP)
    try:
        pipeline.wait_for_a_ranking()
    finally:
        os.kill(ranker.process.pid, signal.SIGCONT)


def kill_every_worker(pipeline):
    while pipeline.workers:
        pipeline.workers.pop().kill()


@pytest.mark.soak
@pytest.mark.timeout(1800)
@pytest.mark.parametrize("seed", range(3))
def test_every_fault_in_any_order_loses_nothing(pipeline, seed):
    faults = [kill_the_ranker, join_and_leave, restart_the_broker]
    faults += [stall_the_ranker, kill_every_worker]
    pipeline.start_workers(2)
    with Fleet(pipeline.kafka.settings) as fleet:
        for fault in random.Random(seed).sample(faults, len(faults)):
            pipeline.wait_for_a_ranking()
            fault(pipeline)
            pipeline.start_workers(2 - len(pipeline.workers))
    pipeline.assert_promise_kept(fleet)

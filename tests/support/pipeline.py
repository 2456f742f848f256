"""Live traffic, a group of stream workers, and the faults that can befall them."""

import os
import random
import signal
import threading
import time
from contextlib import contextmanager
from dataclasses import replace
from itertools import count

from dropvote.events import Heartbeat
from dropvote.kafka import topics
from dropvote.simulator import SCENARIOS, Fault, Simulation
from dropvote.simulator.scenario import Where
from dropvote.topology import save_topology
from dropvote.topology.clos import Clos
from tests.support import read_topic, wait_for
from tests.support.streaming import Outsider, analyze, assert_published, records, total

EPOCH = 3
POISON = b'{"v":1,"type":"retrans'
# A gross fault, and one so faint that its blame depends on the memory of earlier epochs.
FAULTS = (Fault(1, 0.003, 0.003, Where.TOR_TO_HOST), Fault(1, 1e-4, 1e-4, Where.TIER1_TO_TOR))
CLOS = Clos(pods=2, tors=2, tier1=2, tier2=2, hosts_per_tor=4)
SIMULATION = Simulation(replace(SCENARIOS["production-demo"], clos=CLOS, faults=FAULTS), seed=2)


@contextmanager
def frozen(child):
    os.kill(child.process.pid, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(child.process.pid, signal.SIGCONT)


class Fleet:
    """Live traffic, at its worst: each event twice, shuffled, on any partition, among poison."""

    def __init__(self, settings):
        self.events, self.poison = [], 0
        self._outsider = Outsider(settings)
        self._stop = threading.Event()
        self._origin = time.time()
        self._thread = threading.Thread(target=self._run, daemon=True)

    def _send(self, events):
        self.events += events
        self._outsider.send(random.Random(0).sample(events * 2, 2 * len(events)))
        self._outsider.send_record(topics.RETRANSMISSIONS, POISON)
        self.poison += 1

    def _epoch(self, number):
        """The faults pause in every third epoch, whose ranking then tells what is remembered."""
        start, paused = self._origin - 10_000 * EPOCH, number % 3 == 1
        return SIMULATION.epoch(number + 10_000, start=start, length=EPOCH, repaired=paused)

    def write_backlog(self, numbers):
        self._send([event for number in numbers for event in self._epoch(number).events])
        self._outsider.flush()

    def send_wild_heartbeats(self, chance):
        offsets = [chance.choice([-1, 1]) * chance.uniform(1_200, 3_300) for _ in range(20)]
        self._outsider.send(Heartbeat(time.time() + offset, "wild") for offset in offsets)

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
            self.workers.append(self._spawn("stream", *self._options, env=self.environment))
        for worker in self.workers:
            worker.wait_for_log("ready")

    def ranker(self):
        def ranks(worker):
            return "the ranking" in worker.log.rpartition("Assigned")[2].partition("\n")[0]

        return wait_for(lambda: next(filter(ranks, self.workers), None))

    def kill(self, worker):
        worker.kill()
        self.workers.remove(worker)

    def join_and_leave(self):
        self.start_workers(1)
        self.wait_for_a_ranking()
        ranker = self.ranker()
        assert ranker.stop() == 0
        self.workers.remove(ranker)

    def wait_for_a_ranking(self, ending_after=0, timeout=120):
        """Wait for one more ranking, which may have to be of an epoch that is still to end."""

        def latest():
            last = (worker.log.rpartition("Ranked epoch ")[2] for worker in self.workers)
            return max((int(text[:10]) for text in last if text[:10].isdigit()), default=0)

        wanted = max(latest() + 1, ending_after - EPOCH)
        wait_for(lambda: latest() >= wanted, timeout, "another ranking")

    def assert_equal_to_analyze(self, fleet):
        expected = analyze(self._directory, fleet.events, *self._options)
        rankings = assert_published(self.kafka.address, expected)
        assert any(ranking.get("recovering") for ranking in rankings), "the memory never showed"
        # A producer that gives up on a frozen broker may leave a record there twice.
        poison = read_topic(self.kafka.address, topics.RETRANSMISSIONS, timeout=180).count(POISON)
        rejected = total(rankings, "rejected_events")
        assert rejected == poison >= fleet.poison, (rejected, poison, fleet.poison)
        letters = records(self.kafka.address, topics.DEAD_LETTERS)
        assert len({(letter["partition"], letter["offset"]) for letter in letters}) == poison
        for worker in self.workers:
            assert worker.process.poll() is None
            assert "Traceback" not in worker.log
        return rankings

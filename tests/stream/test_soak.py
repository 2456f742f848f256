"""A hundred random faults, on two workers and one broker or three. Each run takes half an hour."""

import random
import time
from collections import Counter

import pytest

from tests.support.pipeline import Fleet, Pipeline, frozen


class Faults:
    def __init__(self, pipeline, fleet, chance):
        self._pipeline, self._fleet, self._chance = pipeline, fleet, chance

    def kill_the_ranker(self):
        self._pipeline.kill(self._pipeline.ranker())

    def kill_a_worker(self):
        self._pipeline.kill(self._chance.choice(self._pipeline.workers))

    def kill_every_worker(self):
        for worker in list(self._pipeline.workers):
            self._pipeline.kill(worker)

    def freeze_the_ranker(self):
        """It wakes after another has taken over, and writes what it had in hand."""
        with frozen(self._pipeline.ranker()):
            self._pipeline.wait_for_a_ranking()

    def stall_a_worker(self):
        """For less or more than its session."""
        with frozen(self._chance.choice(self._pipeline.workers)):
            time.sleep(self._chance.uniform(0.5, 8))

    def rebalance(self):
        self._pipeline.start_workers(1)
        leaving = self._pipeline.workers.pop(self._chance.randrange(3))
        assert leaving.stop() == 0

    def set_a_clock_wild(self):
        self._fleet.send_wild_heartbeats(self._chance)

    def kill_a_broker(self):
        self._chance.choice(self._pipeline.kafka.nodes).kill()
        self._outlast()

    def freeze_a_broker(self):
        with frozen(self._chance.choice(self._pipeline.kafka.nodes).server):
            self._outlast()

    def kill_every_broker(self):
        for node in self._pipeline.kafka.nodes:
            node.kill()

    def _outlast(self):
        """With one broker away, other brokers have to carry on. With no other, it is an outage."""
        if len(self._pipeline.kafka.nodes) > 1:
            self._pipeline.wait_for_a_ranking(ending_after=time.time(), timeout=300)
        else:
            time.sleep(self._chance.uniform(1, 15))


FAULTS = {
    Faults.kill_the_ranker: 12,
    Faults.kill_a_worker: 8,
    Faults.kill_every_worker: 6,
    Faults.freeze_the_ranker: 10,
    Faults.stall_a_worker: 18,
    Faults.rebalance: 20,
    Faults.set_a_clock_wild: 18,
    Faults.kill_a_broker: 3,
    Faults.freeze_a_broker: 3,
    Faults.kill_every_broker: 2,
}


@pytest.fixture(params=["apache_kafka", "kafka_cluster"])
def kafka(request):
    return request.getfixturevalue(request.param)


@pytest.mark.soak
@pytest.mark.timeout(3 * 3600)
def test_a_hundred_faults_change_no_epoch(kafka, spawn, tmp_path):
    chance, order = random.Random(0), list(Counter(FAULTS).elements())
    chance.shuffle(order)
    pipeline = Pipeline(kafka, spawn, tmp_path)
    pipeline.start_workers(2)
    with Fleet(kafka.settings) as fleet:
        faults = Faults(pipeline, fleet, chance)
        for number, fault in enumerate(order, 1):
            pipeline.wait_for_a_ranking(timeout=300)
            time.sleep(chance.random())
            print(time.strftime("%T"), number, fault.__name__, flush=True)
            fault(faults)
            kafka.start()
            pipeline.start_workers(2 - len(pipeline.workers))
    rankings = pipeline.assert_equal_to_analyze(fleet)
    print(f"{len(order)} faults, {len(rankings)} epochs, {len(fleet.events)} events")

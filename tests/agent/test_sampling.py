"""The samples' chances and weights, and the memory of paths, with no network."""

import random
from collections import Counter
from ipaddress import ip_network
from types import SimpleNamespace

import pytest

from dropvote.events import Flow
from producers.agent.reporting.memory import LIFETIME, PathMemory
from producers.agent.reporting.samples import Candidate, Samples
from producers.agent.reporting.sampling import Reservoir
from producers.agent.tracing.tracer import Traced
from producers.agent.watching.scope import Networks, Scope

PATH = Traced(("10.0.0.1", "10.0.0.2", "10.0.0.3"), None, False)
OTHER = PATH._replace(hops=("10.0.0.1", "10.0.0.9", "10.0.0.3"))


def socket(port, **changed):
    flow = Flow("10.0.1.2", port, "10.0.9.7", 443)
    fields = {"cookie": port, "rehashes": 0, "timeouts": 0, "rtt": 0.002, "min_rtt": 0.001}
    return SimpleNamespace(flow=flow, **fields | changed)


def draw(sizes, count, dice):
    reservoir = Reservoir(count, lambda index: str(index % 3), dice)
    for index, size in enumerate(sizes):
        reservoir.add(index, size)
    return dict(reservoir.draw())


def test_a_flows_weight_is_one_over_how_often_it_is_picked():
    sizes, dice, picked = [1000, 50, 30, 10, 5, 3, 2, 0], random.Random(1), Counter()
    chances = [1, 1, 0.6, 0.2, 0.1, 0.06, 0.04, 0]
    for _ in range(5000):
        picks = draw(sizes, 3, dice)
        assert len(picks) == 3
        assert all(pick.weight * chances[n] == pytest.approx(1) for n, pick in picks.items())
        picked.update(picks.keys())

    assert [picked[n] / 5000 for n in range(8)] == pytest.approx(chances, abs=0.02)


def test_thinning_thousands_of_flows_in_stages_favours_neither_early_nor_late_ones():
    dice, early = random.Random(2), 0
    sizes = [dice.randint(1, 100) for _ in range(4000)]
    for _ in range(60):
        picks = draw(sizes, 10, dice)
        assert sum(pick.weight * pick.size for pick in picks.values()) == pytest.approx(sum(sizes))
        early += sum(index < 2000 for index in picks)

    assert 260 < early < 340


def sampled(traced, lossy=(), remembered=()):
    """Give the weights, by port, of four flows of which only some have a path."""
    memory = PathMemory()
    for port in remembered:
        memory.learn(socket(port).flow, PATH, socket(port))
    samples = Samples(10, memory, lambda flow: PATH if flow.sport in lossy else None)
    for port in range(4):
        samples.add(Candidate(None, socket(port), lasting=True), 100)
    for candidate in samples.draw():
        candidate.traced = PATH if candidate.connection.flow.sport in traced else None
    events = samples.events(1.0, "h1", Scope(Networks(ip_network("10.0.0.0/8"))), scale=1)
    return {event.flow.sport: event.weight for event in events}


def test_traced_samples_stand_for_the_untraced_and_lossy_flows_never_do():
    assert sampled(traced=[0], lossy=[1], remembered=[2]) == {0: 2, 1: 1, 2: 1}
    assert sampled(traced=[], lossy=[1], remembered=[2]) == {1: 1, 2: 3}
    assert sampled(traced=[], lossy=[1]) == {}


def test_a_path_is_remembered_for_one_socket_until_it_ages_stalls_or_is_rehashed():
    now = 0.0
    memory = PathMemory(lambda: now)
    memory.learn(socket(1).flow, PATH, socket(1))

    assert memory.recall(socket(1)) == PATH
    for change in ({"cookie": 9}, {"rehashes": 1}, {"timeouts": 1}):
        assert memory.recall(socket(1, **change)) is None
    now = LIFETIME + 1
    assert memory.recall(socket(1)) is None


@pytest.mark.parametrize(
    "traced",
    [PATH._replace(**{mark: True}) for mark in ("short", "uncertain", "rationed", "loops")],
)
def test_a_path_that_is_cut_short_or_uncertain_is_not_remembered(traced):
    memory = PathMemory()
    memory.learn(socket(1).flow, PATH, socket(1))
    memory.learn(socket(2).flow, traced, socket(2))

    assert memory.recall(socket(2)) is None


def test_one_flow_on_a_new_path_voids_the_rest_and_a_silent_hop_does_not():
    memory = PathMemory()
    for port in (1, 2):
        memory.learn(socket(port).flow, PATH, socket(port))

    memory.learn(socket(1).flow, PATH._replace(hops=(None, *PATH.hops[1:])), socket(1))
    assert memory.recall(socket(2)) == PATH
    memory.forget(socket(1).flow)
    memory.learn(socket(1).flow, OTHER, socket(1))
    assert (memory.recall(socket(1)), memory.recall(socket(2))) == (OTHER, None)


def test_flows_that_keep_moving_make_every_path_uncertain_and_a_change_of_routes_does_not():
    memory = PathMemory()

    def trace_all(path):
        return [memory.learn(socket(port).flow, path, socket(port)) for port in range(20)]

    for path in (PATH, PATH, OTHER, OTHER, PATH):
        assert trace_all(path) == [path] * 20
    for path in (OTHER, PATH) * 4:
        last = memory.learn(socket(1).flow, path, socket(1))
    assert last.uncertain
    assert memory.recall(socket(1)) is None
    trace_all(PATH)
    assert trace_all(PATH)[-1] == PATH

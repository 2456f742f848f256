"""The default blame on stock TCP, over many minutes."""

import pytest

from tests.support import need_program
from tests.support.recording import State, analyze, record

pytestmark = pytest.mark.lab

BAD = ("agg1", "tor2")
SEED = 1  # of iperf3's pairs and rates. Its ports, and so its paths, differ from run to run


def links(ranking):
    assert ranking["blamed_switches"] == []
    return {(entry["from"], entry["to"]): entry for entry in ranking["blamed"]}


def run(directory, traffic, states, epoch):
    need_program("iperf3")
    record(directory, traffic, states, epoch, SEED)
    found = {state["name"]: state["rankings"] for state in analyze(directory)}
    assert [len(rankings) for rankings in found.values()] == [state.epochs for state in states]
    return found


@pytest.mark.soak
@pytest.mark.timeout(1800)
@pytest.mark.parametrize("traffic", ["iperf3", "lab"])
def test_ten_healthy_minutes_blame_nothing_and_a_faint_fault_is_then_found(tmp_path, traffic):
    found = run(tmp_path, traffic, [State("healthy", 60), State("faint", 30, {BAD: 0.001})], 10)

    assert not any(map(links, found["healthy"]))
    assert sum(list(links(ranking)) == [BAD] for ranking in found["faint"]) >= 24


@pytest.mark.soak
@pytest.mark.timeout(1800)
@pytest.mark.parametrize("traffic", ["iperf3", "lab"])
def test_a_black_hole_is_blamed_for_five_minutes_and_not_once_repaired(tmp_path, traffic):
    states = [State("before", 2), State("hole", 30, {BAD: 1}), State("repaired", 15)]
    found = run(tmp_path, traffic, states, 10)

    assert all(list(links(ranking)) == [BAD] for ranking in found["hole"])
    assert not any(map(links, found["repaired"][2:]))

"""The default blame on stock TCP. One lab is taken through each state in turn."""

import pytest

from tests.support import need_program
from tests.support.recording import State, analyze, record

pytestmark = pytest.mark.lab

BAD, FULL = ("agg1", "tor2"), ("tor3", "h5")
SEED = 1  # of iperf3's pairs and rates. Its ports, and so its paths, differ from run to run


def links(ranking, field="blamed"):
    assert ranking["blamed_switches"] == []
    return {(entry["from"], entry["to"]): entry for entry in ranking[field]}


def run(directory, traffic, states, epoch):
    need_program("iperf3")
    record(directory, traffic, states, epoch, SEED)
    found = {state["name"]: state["rankings"] for state in analyze(directory)}
    assert [len(rankings) for rankings in found.values()] == [state.epochs for state in states]
    return found


@pytest.fixture(scope="module")
def rankings(tmp_path_factory):
    states = [
        State("healthy", 2),
        State("lossy", 2, {BAD: 0.01}),
        State("congested", 3, {BAD: 0.01}, FULL),
        State("black hole", 6, {BAD: 1}),  # TCP sends nothing from its 13th second to its 26th
    ]
    return run(tmp_path_factory.mktemp("lab"), "iperf3", states, epoch=5)


def test_nothing_is_blamed_when_healthy(rankings):
    for ranking in rankings["healthy"]:
        assert ranking["completeness"]["hosts"] == 8
        assert links(ranking) == {}


def test_a_link_that_drops_one_percent_is_blamed_alone(rankings):
    for ranking in rankings["lossy"]:
        assert list(links(ranking)) == [BAD]
        assert 0.004 < links(ranking)[BAD]["drop_rate"] < 0.025


def test_a_full_port_is_called_congested_while_a_lossy_link_is_blamed(rankings):
    for ranking in rankings["congested"][1:]:
        assert list(links(ranking)) == [BAD]
        assert FULL in links(ranking, "congested")


def test_a_black_hole_stays_blamed_alone_while_tcp_backs_off(rankings):
    for ranking in rankings["black hole"][1:]:
        assert list(links(ranking)) == [BAD]
        assert links(ranking)[BAD]["reason"] == "black_hole"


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

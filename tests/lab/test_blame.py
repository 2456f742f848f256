"""The default blame on real TCP. One lab is taken through each state, an epoch a state."""

import time

import orjson
import pytest

from dropvote.events import epoch_of
from dropvote.lab import Lab, Load
from dropvote.lab.processes import stop_all
from tests.support import run_dropvote

pytestmark = pytest.mark.lab

EPOCH = 5
HEAVY, LIGHT, BLACK_HOLE = ("agg1", "tor2"), ("tor3", "agg4"), ("core1", "agg3")
STATES = {"healthy": {}, "two faults": {HEAVY: 0.02, LIGHT: 0.005}, "black hole": {BLACK_HOLE: 1}}


@pytest.fixture(scope="module")
def rankings(tmp_path_factory):
    epochs = {}
    with Lab(tmp_path_factory.mktemp("lab"), delayed_acks=False) as lab:
        lab.start_agents("--epoch", EPOCH)
        lab.start_traffic(Load(60, rate=200, segments=100, lasting_connections=256, pinned=True))
        start = epoch_of(time.time(), EPOCH) + EPOCH
        for state, losses in STATES.items():
            # A second early, so that the last state's drops have been sent again by then.
            time.sleep(max(0, start - 1 - time.time()))
            for link in list(lab.losses):
                lab.set_loss(link, 0)
            time.sleep(max(0, start - time.time()))
            for link, rate in losses.items():
                lab.set_loss(link, rate)
            epochs[state], start = start, start + EPOCH
        time.sleep(max(0, start + 1 - time.time()))
        stop_all(lab.children)
        lab.check()
    options = ["--topology", lab.topology_file, "--epoch", EPOCH, "--format", "json"]
    done = run_dropvote("analyze", *map(lab.events_file, lab.hosts), *options, check=True)
    found = {r["epoch_start"]: r for r in map(orjson.loads, done.stdout.splitlines())}
    return {state: found[start] for state, start in epochs.items()}


def blamed(ranking):
    assert ranking["blamed_switches"] == []
    return {(link["from"], link["to"]): link for link in ranking["blamed"]}


def test_nothing_is_blamed_when_healthy(rankings):
    assert rankings["healthy"]["completeness"]["hosts"] == 16
    assert blamed(rankings["healthy"]) == {}


def test_both_of_two_unequal_faults_are_blamed(rankings):
    links = blamed(rankings["two faults"])
    assert set(links) == {HEAVY, LIGHT}
    assert links[HEAVY]["drop_rate"] > links[LIGHT]["drop_rate"]


def test_a_black_hole_is_blamed_alone_or_among_its_candidates(rankings):
    links = blamed(rankings["black hole"])
    assert BLACK_HOLE in links
    candidates = {(link["from"], link["to"]) for link in links[BLACK_HOLE].get("candidates", [])}
    assert set(links) == candidates | {BLACK_HOLE}

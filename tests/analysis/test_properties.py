"""What must hold of any epoch, however odd its events and its topology."""

import os
import subprocess
import sys
from dataclasses import replace
from itertools import pairwise

import orjson
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dropvote import limits
from dropvote.analysis import METHODS, Analyzer, Settings
from dropvote.events import Heartbeat
from dropvote.topology import Cable, Topology
from tests.support.model.fabric import LAB, START, World, evidence, network, topology, traced

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
seeded = settings(derandomize=True, deadline=None, max_examples=60, database=None)

HOSTS = [f"h{n}" for n in range(6)]
SWITCHES = ["t0", "t1", "t2", "a0", "a1", "c0"]

any_topology = st.none() | st.lists(
    st.tuples(st.sampled_from(HOSTS + SWITCHES), st.sampled_from(SWITCHES)), max_size=25
).map(lambda cables: network(*cables))


@st.composite
def any_events(draw):
    """Traces that follow no topology. Each is repeated over several hosts, so that some blame."""
    hosts = st.sampled_from([*HOSTS, "x1"])
    numbers = st.sampled_from([1, 2, 50, limits.MAX_COUNT])
    events = []
    for _ in range(draw(st.integers(0, 6))):
        hops = draw(st.lists(st.sampled_from([*SWITCHES, "*", "h0", "192.0.2.1"]), max_size=6))
        count, segments = draw(numbers), draw(st.none() | st.just(0) | numbers)
        uncertain, part = (
            draw(st.booleans()),
            draw(st.sampled_from([(0, 2), (0, 2), (0, 1), (1, 2)])),
        )
        senders, receivers = draw(st.sets(hosts, min_size=1)), draw(st.sets(hosts, min_size=1))
        for path in (" ".join([a, *hops, b]) for a in sorted(senders) for b in sorted(receivers)):
            events += traced(path, len(events), count, segments, uncertain=uncertain)[slice(*part)]
    beats = draw(st.dictionaries(hosts, st.none() | st.just(0) | numbers))
    return events + [Heartbeat(START, host, segments) for host, segments in beats.items()]


def everything(analyzer, found):
    result = analyzer.analyze(found)
    return [result.ranking, *result.verdicts()]


@seeded
@given(st.integers(0, 10**6), st.booleans())
def test_each_complete_path_gives_exactly_one_vote(seed, known):
    found = evidence(World(LAB, flows=60, noise=2e-3).events(seed))
    ranking = Analyzer(topology(LAB) if known else None, Settings(top=999)).analyze(found).ranking
    assert ranking["total_votes"] == len(found.flows)
    for entries in (ranking["links"], ranking["switches"]):
        assert sum(entry["votes"] for entry in entries) == pytest.approx(len(found.flows))


@seeded
@given(any_topology, any_events(), st.randoms(use_true_random=True))
def test_neither_order_nor_duplicates_nor_earlier_epochs_change_a_result(fabric, events, random):
    analyzer = Analyzer(fabric)
    expected = everything(analyzer, evidence(events))
    again = events + random.sample(events, len(events) // 2)
    random.shuffle(again)
    found = evidence(again)
    assert everything(analyzer, found) == expected


@settings(seeded, max_examples=120)
@given(any_topology, any_events(), st.sampled_from([*["likelihood"] * 6, *METHODS]), st.booleans())
def test_any_epoch_gives_a_sound_result(fabric, events, method, estimate):
    adjustment = "ecmp" if estimate and fabric else "exact"
    found = evidence(events)
    analyzer = Analyzer(fabric, Settings(method, adjustment=adjustment))
    ranking, *verdicts = everything(analyzer, found)
    assert orjson.loads(orjson.dumps(ranking)) == ranking  # so there is no nan in it
    assert len(verdicts) == ranking["flows"] == len(found.flows)
    assert ranking["total_votes"] <= sum(flow.hops is not None for flow in found.flows) + 1e-6
    cables = set(fabric.links()) if fabric else set()
    for link in ranking["links"] + ranking["blamed"]:
        ends = link["from"], link["to"]
        assert "?" not in ends
        assert ends in cables or any("." in end for end in ends)
    assert len({(link["from"], link["to"]) for link in ranking["blamed"]}) == len(ranking["blamed"])
    for fault in ranking["blamed"] + ranking["blamed_switches"]:
        if fault["drop_rate"] is not None:
            low, high = fault["drop_rate_interval"]
            assert 0 <= low <= fault["drop_rate"] <= high <= 1
    for verdict in verdicts:
        if verdict["noise"]:
            assert tuple(verdict["link"].values()) in pairwise(verdict["path"])


def test_a_result_is_the_same_in_any_process():
    program = (
        "import orjson, sys; from tests.support.model.fabric import *;"
        "from dropvote.analysis import Analyzer;"
        "w = World(LAB, {('a0', 't1'): 0.02}, 500, silent=0.2, heartbeats=0.5);"
        "rs = [Analyzer(t).analyze(evidence(w.events(0))) for t in (topology(LAB), None)];"
        "sys.stdout.buffer.write(orjson.dumps([[r.ranking, *r.verdicts()] for r in rs]))"
    )
    first, second = (
        subprocess.check_output(
            [sys.executable, "-c", program], env=os.environ | {"PYTHONHASHSEED": seed}
        )
        for seed in ("1", "2")
    )
    assert first == second
    assert orjson.loads(first)[0][0]["blamed"]


def test_a_ranking_fits_in_a_kafka_record_and_says_what_it_left_out():
    small = network(*[(f"h{n}", "t0") for n in range(3000)])
    name = {device: device.ljust(limits.MAX_NAME_LENGTH, "é") for device in small.devices}
    fabric = Topology(
        [device._replace(name=name[device.name]) for device in small.devices.values()],
        [Cable(name[cable.a], name[cable.b]) for cable in small.cables],
    )
    found = evidence(*(traced(f"h{n} t0 h{n + 1}") for n in range(0, 3000, 2)))
    found = replace(found, skewed_hosts=list(name.values()))
    ranking = Analyzer(fabric, Settings("vote", top=9999, threshold=0)).analyze(found).ranking
    assert len(orjson.dumps(ranking)) < 1_000_000
    left_out = ranking["truncated"]
    assert len(ranking["links"]) + left_out["links"] == 3000
    assert len(ranking["blamed"]) + left_out["blamed"] == 1500
    assert len(ranking["completeness"]["skewed_hosts"]) + left_out["skewed_hosts"] == 3001

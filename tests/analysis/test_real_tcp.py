"""Samples, congestion and memory on a few 10-second epochs of stock TCP, captured in the lab.

The traffic is iperf3's, but for the `pooled` captures, which have the lab's own.
"""

from functools import cache
from pathlib import Path

import pytest

from dropvote.analysis import Analyzer
from dropvote.eventfiles import read_events
from dropvote.events import Sample, epoch_of
from dropvote.topology import load_topology
from tests.support.model.connections import blamed, links, tallied

CAPTURES = Path(__file__).with_name("real_tcp")
LENGTH = 10
FAILED = ("agg1", "tor2")
FULL_PORTS = {"congested": ("tor3", "h5"), "pooled-congested": ("tor3", "h9")}


@cache
def analysed(name, samples=True):
    """Give each epoch's evidence and result."""
    epochs = {}
    for event in read_events([CAPTURES / f"{name}.jsonl.gz"], pytest.fail):
        if samples or not isinstance(event, Sample):
            epochs.setdefault(epoch_of(event.ts, LENGTH), []).append(event)
    analyzer = Analyzer(load_topology(CAPTURES / f"{name}.topology.json.gz"))
    results, memory = [], b""
    for start in sorted(epochs):
        evidence = tallied(epochs[start], LENGTH)
        result = analyzer.analyze(evidence, memory)
        results.append((evidence, result))
        memory = result.memory
    assert len(results) > 1
    return results


def rankings(name, samples=True):
    return [result.ranking for _, result in analysed(name, samples)]


@pytest.mark.parametrize("name", ["healthy", "pooled-healthy"])
def test_a_healthy_fabric_is_silent_though_flows_retransmit(name):
    for ranking in rankings(name):
        assert ranking["flows"] > 0
        assert (blamed(ranking), ranking["congested"]) == (set(), [])


def test_a_link_that_drops_one_in_a_thousand_is_blamed_at_about_that_rate():
    for ranking in rankings("one-in-a-thousand"):
        assert blamed(ranking) == {FAILED}
        assert 0.0004 < ranking["blamed"][0]["drop_rate"] < 0.0025


@pytest.mark.parametrize("name", FULL_PORTS)
def test_a_full_port_is_congested_while_a_lossy_link_is_blamed(name):
    for ranking in rankings(name):
        assert blamed(ranking) == {FAILED}
        assert links(ranking["congested"]) == {FULL_PORTS[name]}
        assert ranking["blamed"][0]["reason"] == "loss"
        assert ranking["congested"][0]["reason"] == "congestion"


def test_a_black_hole_is_blamed_alone_from_the_epoch_that_it_opens_in():
    before, *during = rankings("black-hole")
    assert not blamed(before)
    for ranking in during:
        assert blamed(ranking) == {FAILED}
        assert ranking["blamed"][0]["reason"] == "black_hole"


@pytest.mark.parametrize("name", FULL_PORTS)
def test_a_verdict_says_why_its_flow_retransmitted(name):
    reasons = set()
    for evidence, result in analysed(name):
        flows = {flow.flow: flow for flow in evidence.flows}
        verdicts = list(result.verdicts())
        assert len(verdicts) == len(flows)  # a sample that lost nothing gets none
        for verdict in verdicts:
            flow, reason = flows[tuple(verdict["flow"].values())], verdict.get("reason")
            reasons.add(reason)
            if flow.retransmitted and flow.spurious is not None:
                assert (reason == "spurious") == (flow.spurious >= flow.retransmitted)
            if reason in ("fault", "congestion"):
                expected = FAILED if reason == "fault" else FULL_PORTS[name]
                assert links([verdict["link"]]) == {expected}
                assert not verdict["noise"]
            if reason == "noise":
                assert verdict["noise"]
    assert reasons >= {"fault", "congestion", "spurious"}


@pytest.mark.parametrize("name", ["one-in-a-thousand", "black-hole", "pooled-congested"])
def test_samples_change_no_vote(name):
    for sampled, plain in zip(rankings(name), rankings(name, samples=False), strict=True):
        assert sampled["completeness"]["samples"] > plain["completeness"]["samples"] == 0
        for field in ("flows", "links", "switches", "total_votes", "algorithm1"):
            assert sampled[field] == plain[field]

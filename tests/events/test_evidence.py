from unittest.mock import patch

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dropvote import limits
from dropvote.events import Flow, Heartbeat, Path, Retransmission, Sample, SlowPath
from dropvote.evidence import Tally
from dropvote.evidence.refusals import EXACT_UP_TO, Refusals

FLOW = Flow("10.0.1.2", 40_000, "10.0.9.7", 443)


def evidence_of(events):
    tally = Tally(0, 30)
    for event in events:
        tally.add(event)
    return tally.evidence()


def essence(evidence):
    rows = (evidence.flows, evidence.samples, evidence.slow_flows)
    return [*map(list, rows), evidence.hosts, evidence.heartbeat_hosts, evidence.refused_events]


def test_a_flows_reports_add_up_and_its_first_path_votes():
    (flow,) = evidence_of(
        [
            Path(9.0, "h1", FLOW, ("10.0.0.2",)),
            Retransmission(9.0, "h1", FLOW, 2, 50),
            Retransmission(3.0, "h1", FLOW, 1, 10, "web"),
            Path(3.0, "h1", FLOW, ("10.0.0.1",), wire=FLOW._replace(dst="10.0.9.8")),
        ]
    ).flows
    assert (flow.retransmitted, flow.segments, flow.ts) == (3, 60, 3.0)
    assert (flow.hops, flow.destination, flow.service) == (("10.0.0.1",), "10.0.9.8", "web")


def test_segments_are_unknown_unless_every_report_gives_them():
    reports = [Retransmission(1.0, "h1", FLOW, 1, 10), Retransmission(2.0, "h1", FLOW, 1)]
    (flow,) = evidence_of(reports).flows
    assert (flow.segments, flow.hops) == (None, None)


def test_a_path_votes_without_its_retransmission_and_a_slow_path_never_mixes_in():
    evidence = evidence_of([Path(1.0, "h1", FLOW, ()), SlowPath(1.0, "h2", FLOW, (), 0.3)])
    assert [(flow.host, flow.retransmitted) for flow in evidence.flows] == [("h1", 0)]
    assert [(flow.host, flow.rtt) for flow in evidence.slow_flows] == [("h2", 0.3)]


def test_a_sampled_flow_that_retransmitted_is_one_flow():
    other = FLOW._replace(sport=1)
    evidence = evidence_of(
        [
            Retransmission(1.0, "h1", FLOW, 3, 100, None, 1, 0.002, 0.001),
            Retransmission(2.0, "h1", FLOW, 2, 100, None, 2, 0.001, 0.001),
            Sample(29.0, "h1", FLOW, ("10.0.0.1",), 900, 2.5),
            Sample(29.0, "h1", other, ("10.0.0.1",), 70, 4.0),
        ]
    )
    (flow,), (clean, traced) = evidence.flows, evidence.samples
    assert traced == flow._replace(hops=("10.0.0.1",))  # a path that the blame reads, with no vote
    assert (flow.retransmitted, flow.spurious, flow.segments, flow.weight) == (5, 3, 900, 2.5)
    assert (flow.rtt, flow.min_rtt, flow.hops) == (0.002, 0.001, None)
    assert (clean.flow, clean.retransmitted, clean.segments, clean.weight) == (other, 0, 70, 4.0)


def test_every_host_is_heard_and_its_heartbeats_add_up():
    beats = [Heartbeat(1.0, "h1", 5), Heartbeat(2.0, "h1", 7), Heartbeat(1.0, "h2")]
    evidence = evidence_of([*beats, *beats, Path(1.0, "h3", FLOW, ())])
    assert evidence.hosts == {"h1": 12, "h2": None, "h3": None}
    assert evidence.heartbeat_hosts == 2


def test_a_host_past_the_limit_on_flows_is_refused_and_its_neighbour_is_not():
    extra = 25
    ports = range(limits.MAX_FLOWS_PER_HOST + extra)
    flood = [Path(1.0, "wild", FLOW._replace(sport=port), ()) for port in ports]
    evidence = evidence_of([*flood, *flood, Path(1.0, "tame", FLOW, ())])
    assert len(evidence.flows) == limits.MAX_FLOWS_PER_HOST + 1
    assert evidence.refused_events == extra


times = st.sampled_from([1.0, 2.0, 3.0, 4.0])
hosts = st.sampled_from(["h1", "h2"])
flows = st.builds(lambda sport: FLOW._replace(sport=sport), st.integers(1, 5))
segments = st.none() | st.integers(0, 2)
hops = st.sampled_from([(), ("10.0.0.1",), (None, "10.0.0.2"), ("10.0.0.3", "10.0.0.2")])
services = st.sampled_from([None, "db", "web"])
delays = [st.sampled_from([None, 0.001, 0.002])] * 2
counts = [st.integers(1, 2), segments, services, st.none() | st.integers(0, 1)]
weighed = [st.integers(0, 2), st.sampled_from([1.0, 2.5])]
events = st.one_of(
    st.builds(Retransmission, times, hosts, flows, *counts, *delays),
    st.builds(
        Sample, times, hosts, flows, hops, *weighed, *delays, services, st.none(), st.booleans()
    ),
    st.builds(Path, times, hosts, flows, hops, services, st.none() | flows, st.booleans()),
    st.builds(
        SlowPath, times, hosts, flows, hops, st.just(0.1), services, st.none(), st.booleans()
    ),
    st.builds(Heartbeat, times, hosts, segments),
)


@pytest.mark.parametrize("limit", [2, 1_000])
@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.lists(events, min_size=20, max_size=60), st.randoms(use_true_random=True))
def test_neither_order_nor_duplicates_change_the_evidence(limit, some, chance):
    mixed = some + chance.choices(some, k=len(some))
    chance.shuffle(mixed)
    tight = {"MAX_FLOWS_PER_HOST": limit + 1, "MAX_REPORTS_PER_HOST": limit + 2}
    with patch.multiple(limits, MAX_REPORTS_PER_FLOW=limit, **tight):
        assert essence(evidence_of(mixed)) == essence(evidence_of(some))


def test_a_huge_number_of_refusals_is_estimated_alike_in_any_order():
    number = 4 * EXACT_UP_TO
    forward, backward = Refusals(), Refusals()
    for identity in range(number):
        forward.add(identity)
        backward.add(number - 1 - identity)
    assert forward.count() == backward.count() == pytest.approx(number, rel=0.02)

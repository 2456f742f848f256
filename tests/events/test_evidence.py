from unittest.mock import patch

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_equal

from dropvote import limits
from dropvote.events import Flow, Heartbeat, Path, Retransmission, Sample, SlowPath
from dropvote.evidence import Table, Tally
from dropvote.evidence.refusals import EXACT_UP_TO, Refusals

FLOW = Flow("10.0.1.2", 40_000, "10.0.9.7", 443)


def evidence_of(events):
    tally = Tally(0, 30)
    for event in events:
        tally.add(event)
    return tally.evidence()


def essence(evidence):
    rows = (evidence.flows, evidence.samples, evidence.slow_flows)
    return [
        *rows,
        evidence.heard,
        evidence.hosts,
        evidence.heartbeat_hosts,
        evidence.refused_events,
    ]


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


def test_each_field_of_several_reports_is_joined_by_its_own_rule():
    report = Retransmission(1.0, "h1", FLOW, 3, timeouts=1, unanswered=True)
    too_big = {"icmp": "too_big", "icmp_from": "10.0.0.7", "icmp_mtu": 1400}
    evidence = evidence_of(
        [
            report._replace(stalled=True, syn_retries=2, burst_at=0.5, burst_seconds=3, **too_big),
            report._replace(ts=2.0, stalled=False, icmp="no_route", icmp_from="10.0.0.8"),
            report._replace(ts=3.0, unanswered=False, burst_at=2.5, burst_seconds=0.1),
            Path(1.0, "h1", FLOW, (), rationed=True, probe_size=9000, sized_hops=0),
            Path(1.0, "h2", FLOW, ()),
            Heartbeat(1.0, "h1", received=5, nic_errors=0),
            Heartbeat(2.0, "h1", received=7),
        ]
    )
    table = Table.decode(evidence.table.encode())
    assert table == evidence.table
    flows, nan = evidence.flows, float("nan")
    assert flows.addressed(flows.icmp_from) == ["10.0.0.8", None]
    expected = {
        "stalled": [0, -1],
        "unanswered": [False, False],
        "timeouts": [3, nan],
        "syn_retries": [2, nan],
        "burst_at": [0.5, nan],
        "icmp": [0, -1],
        "icmp_mtu": [nan, nan],
        "rationed": [True, False],
        "sized_hops": [0, nan],
        "passing_size": [nan, nan],
    }
    assert_equal({name: getattr(flows, name) for name in expected}, expected)
    assert_equal([evidence.heard.received, evidence.heard.nic_errors], [[12, nan], [0, nan]])


def test_a_sample_that_stands_for_an_untraced_flow_has_its_reports_fields():
    report = Retransmission(1.0, "h1", FLOW, 3, stalled=True)
    samples = evidence_of([report, Sample(2.0, "h1", FLOW, (), 9, 1.0, rationed=True)]).samples
    assert (samples.stalled.tolist(), samples.rationed.tolist()) == ([1], [True])


def test_a_field_that_no_event_gives_is_neither_held_nor_stored():
    table = evidence_of([Retransmission(1.0, "h1", FLOW, 3, 9)]).table
    assert list(table.measures) == ["segments"]
    assert b"stalled" not in table.encode()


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


def optional(kind, first):
    """Give a few values for each field from `first` on."""
    some = {"icmp": ["no_host", "too_big"], "icmp_from": ["10.0.0.1", "10.0.0.2"]}
    names = kind._fields[kind._fields.index(first) :]
    return {n: st.sampled_from([kind._field_defaults[n], *some.get(n, [0, 1])]) for n in names}


events = st.one_of(
    st.builds(
        Retransmission, times, hosts, flows, *counts, *delays, **optional(Retransmission, "stalled")
    ),
    st.builds(
        Sample, times, hosts, flows, hops, *weighed, *delays, services, st.none(), st.booleans()
    ),
    st.builds(
        Path, times, hosts, flows, hops, services, st.none() | flows, **optional(Path, "uncertain")
    ),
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


@pytest.mark.parametrize("mark", [{"probe_size": 1500}, {"retraced": True}])
def test_a_path_that_was_traced_once_a_flow_stalled_replaces_its_first(mark):
    flow = Flow("10.0.1.2", 1, "10.0.9.7", 443)
    first = Path(1.0, "h1", flow, ("10.0.0.1", "10.0.0.2"))
    second = Path(9.0, "h1", flow, ("10.0.0.1",), **mark)
    for events in ([first, second], [second, first]):
        tally = Tally(0, 30)
        tally.extend([Retransmission(1.0, "h1", flow, 1), *events])
        flows = tally.evidence().flows
        assert [(row.ts, row.hops) for row in flows] == [(1.0, second.hops)]
        assert {name: getattr(flows, name).item() for name in mark} == mark

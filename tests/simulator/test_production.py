"""The habits of production's traffic, and of Flock's, as the agents' events show them."""

from collections import Counter
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from dropvote.events import Heartbeat, Retransmission, Sample
from dropvote.simulator import SCENARIOS, Clos, Simulation
from dropvote.simulator.scenarios import production

HEALTHY = production("healthy", hosts=128)
EVERY_FLOW = 10**4  # samples a host


@cache
def simulation(samples=HEALTHY.samples_per_host):
    return Simulation(replace(HEALTHY, samples_per_host=samples), 1)


@cache
def epoch(number=0, samples=HEALTHY.samples_per_host):
    return simulation(samples).epoch(number)


def of_type(kind, *which):
    return [event for event in epoch(*which).events if isinstance(event, kind)]


def every_flow(number=0):
    return of_type(Sample, number, EVERY_FLOW)


def last_link(sample):
    owners = simulation().topology.owners
    return owners[sample.hops[-1]][0], owners[sample.flow.dst][0]


def test_a_host_sends_a_quarter_of_a_million_segments_and_its_heartbeat_says_so():
    sent = Counter()
    for flow in every_flow():
        sent[flow.host] += flow.segments
    assert sent == {beat.host: beat.segments for beat in of_type(Heartbeat, 0, EVERY_FLOW)}
    assert sent.total() / 128 == pytest.approx(250_000, rel=0.25)


def test_senders_receivers_and_connections_are_skewed():
    sent, received = Counter(), Counter()
    for flow in every_flow():
        sent[flow.flow.src] += flow.segments
        received[flow.flow.dst] += flow.segments
    for totals in (sent, received):
        low, high = np.quantile(list(totals.values()), [0.1, 0.9])
        assert high > 4 * low
    sizes = sorted(flow.segments for flow in every_flow())
    assert sum(sizes[-len(sizes) // 10 :]) > 0.7 * sum(sizes)


def test_13_percent_of_flows_stay_in_the_rack():
    assert np.mean([len(flow.hops) == 1 for flow in every_flow()]) == pytest.approx(0.13, abs=0.015)


def test_lasting_connections_keep_their_five_tuple_and_path_and_short_ones_are_new():
    earlier = {flow.flow: flow.hops for flow in every_flow(0)}
    again = [flow for flow in every_flow(1) if flow.flow in earlier]
    assert 35 < len(again) / 128 < 40  # of 40 pooled, beside 60 short
    assert np.mean([flow.hops == earlier[flow.flow] for flow in again]) > 0.995  # probes get lost


def test_many_retransmissions_are_spurious_and_most_of_those_go_to_a_few_hosts():
    reports, spurious = of_type(Retransmission), Counter()
    for report in reports:
        assert 0 <= report.spurious <= report.retransmitted <= report.segments
        spurious[report.flow.dst] += report.spurious
    assert 0.15 < spurious.total() / sum(report.retransmitted for report in reports) < 0.85
    assert sum(count for _, count in spurious.most_common(13)) > 0.4 * spurious.total()


def test_a_congested_port_drops_and_delays():
    segments, lost, delays = Counter(), Counter(), {True: [], False: []}
    for number in (0, 4, 8):  # a spell lasts four epochs
        reports = {r.flow: r for r in of_type(Retransmission, number, EVERY_FLOW)}
        for flow in filter(lambda flow: flow.hops, every_flow(number)):
            full = last_link(flow) in epoch(number, EVERY_FLOW).congested
            segments[full] += flow.segments
            if report := reports.get(flow.flow):
                lost[full] += report.retransmitted - report.spurious
                delays[full].append(report.rtt - report.min_rtt)
    assert 1e-5 < lost[False] / segments[False] < 1.5e-4
    assert lost[True] / segments[True] > 3 * lost[False] / segments[False]
    assert np.median(delays[True]) > 5 * np.median(delays[False])


def test_a_host_sends_about_ten_samples():
    assert len(of_type(Sample)) / 128 == pytest.approx(10, abs=0.5)


def test_weighted_samples_estimate_the_traffic_without_bias():
    samples = of_type(Sample)
    total = sum(beat.segments for beat in of_type(Heartbeat))
    assert sum(s.weight * s.segments for s in samples) == pytest.approx(total, rel=0.06)
    for hops in (3, 5):
        truth = sum(flow.segments for flow in every_flow() if len(flow.hops) == hops)
        estimate = sum(s.weight * s.segments for s in samples if len(s.hops) == hops)
        assert estimate == pytest.approx(truth, rel=0.12)


def test_flocks_sizes_are_pareto_from_7_packets_to_100_mebibytes():
    clos = Clos(pods=2, tors=4, tier1=2, tier2=2, hosts_per_tor=8)
    scenario = replace(SCENARIOS["flock-uniform"], clos=clos, samples_per_host=10**6)
    events = Simulation(scenario, 1).epoch().events
    sizes = np.array([event.segments for event in events if isinstance(event, Sample)])
    assert len(sizes) == pytest.approx(100 * clos.hosts, rel=0.05)
    assert sizes.min() == 7
    assert sizes.max() <= 69_906
    for size in (13, 65, 325):
        assert (sizes > size).mean() == pytest.approx((6.5 / size) ** 1.05, rel=0.3)

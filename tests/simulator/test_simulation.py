from collections import Counter
from dataclasses import replace
from itertools import pairwise

import pytest

from dropvote.codec import decode_event, encode_event
from dropvote.errors import UserError
from dropvote.events import Heartbeat, Path, Retransmission, epoch_of
from dropvote.simulator import SCENARIOS, Clos, Fault, Scenario, Simulation, Where

DEMO = SCENARIOS["demo"]
ALL_LOSSY = replace(DEMO, faults=(), noise=0.5, packets_per_flow=(100, 100))


def of_type(epoch, kind):
    return [event for event in epoch.events if isinstance(event, kind)]


def links_of(path, topology):
    addresses = (path.flow.src, *path.hops, path.flow.dst)
    return list(pairwise(topology.owners[address][0] for address in addresses))


def test_the_papers_fabric_has_4160_links_in_two_pods_and_three_tiers():
    topology = Simulation(SCENARIOS["healthy"]).topology
    assert len(set(topology.links())) == Clos().links == 4160
    assert Counter(topology.tiers.values()) == {0: 1600, 1: 40, 2: 16, 3: 10}
    assert set(topology.pods.values()) == {0, 1}


def test_the_benchmark_fabrics_have_their_stated_sizes():
    assert SCENARIOS["fleet"].clos.hosts == 100_000
    assert SCENARIOS["million-links"].clos.links >= 1_000_000


@pytest.mark.parametrize(
    "name", [n for n, s in SCENARIOS.items() if s.clos.hosts < 10_000 and not s.workloads]
)
def test_every_scenario_gives_valid_events_in_order_inside_their_epoch(name):
    epoch = Simulation(SCENARIOS[name], 3).epoch(2, start=1000, length=3)
    assert (epoch.start, epoch.end) == (1005, 1008)
    assert [decode_event(encode_event(event)) for event in epoch.events] == epoch.events
    times = [event.ts for event in epoch.events]
    assert times == sorted(times)
    assert {epoch_of(ts, 3) for ts in times} == {1005}


def test_a_seed_fixes_everything_and_epochs_differ():
    first = Simulation(DEMO, 7)
    assert first.epoch(1) == Simulation(DEMO, 7).epoch(1)
    assert first.epoch(0).causes != first.epoch(1).causes
    assert first.truth != Simulation(DEMO, 8).truth


def test_paths_follow_cables_and_cross_the_link_that_dropped():
    simulation = Simulation(DEMO, 1)
    epoch, cabled = simulation.epoch(), set(simulation.topology.links())
    paths = {path.flow: links_of(path, simulation.topology) for path in of_type(epoch, Path)}
    assert {len(links) for links in paths.values()} == {4, 6}
    assert all(set(links) <= cabled for links in paths.values())
    assert len(epoch.causes) > 100
    for flow, causes in epoch.causes.items():
        assert set(causes) <= set(paths[flow]) & simulation.truth.links.keys()


def test_a_link_drops_at_its_stated_rate():
    scenario = Scenario(faults=(Fault(1, 0.2, 0.2, Where.TOR_TO_TIER1),), noise=0)
    epoch = Simulation(scenario, 2).epoch()
    sent = sum(beat.segments for beat in of_type(epoch, Heartbeat))
    lost = sum(event.retransmitted for event in of_type(epoch, Retransmission))
    assert sent == pytest.approx(1600 * 60 * 50.5, rel=0.01)
    assert lost == pytest.approx(0.2 * sent / (40 * 8), rel=0.2)


def test_no_two_flows_of_an_epoch_share_a_five_tuple():
    flows = [event.flow for event in of_type(Simulation(ALL_LOSSY).epoch(), Retransmission)]
    assert len(set(flows)) == len(flows) == 64 * 100


@pytest.mark.parametrize(
    ("where", "tiers"),
    [
        (Where.HOST_TO_TOR, {(0, 1)}),
        (Where.TOR_TO_HOST, {(1, 0)}),
        (Where.TOR_TO_TIER1, {(1, 2)}),
        (Where.TIER1_TO_TOR, {(2, 1)}),
        (Where.TIER1_TO_TIER2, {(2, 3)}),
        (Where.TIER2_TO_TIER1, {(3, 2)}),
        (Where.BETWEEN_SWITCHES, {(1, 2), (2, 1), (2, 3), (3, 2)}),
    ],
)
def test_faults_fall_where_they_are_told(where, tiers):
    simulation = Simulation(replace(DEMO, faults=(Fault(24, where=where),)))
    tier = simulation.topology.tiers
    assert len(simulation.truth.links) == 24
    assert {(tier[a], tier[b]) for a, b in simulation.truth.links} == tiers


def test_a_switch_fault_is_every_link_out_of_it():
    simulation = Simulation(SCENARIOS["switch"], 4)
    (switch,) = simulation.truth.switches
    assert set(simulation.truth.links) == {
        (switch, n) for n in simulation.topology.neighbours[switch]
    }


def test_in_one_pod_no_fault_hides_on_a_link_without_traffic():
    simulation = Simulation(Scenario(faults=(Fault(320),), clos=Clos(pods=1)))
    assert max(simulation.topology.tiers[n] for link in simulation.truth.links for n in link) == 2


def test_more_failures_than_links_is_an_error():
    with pytest.raises(UserError, match="room for 96"):
        Simulation(replace(DEMO, faults=(Fault(97),)))


def test_traces_stop_at_a_black_hole():
    simulation = Simulation(replace(SCENARIOS["black-hole"], noise=0), 5)
    ((near, _),) = simulation.truth.links
    last_hops = {path.hops[-1] for path in of_type(simulation.epoch(), Path)}
    assert last_hops == set(simulation.topology.devices[near].addresses)


def test_hops_fall_silent_at_the_stated_share():
    paths = of_type(Simulation(replace(ALL_LOSSY, silent_hops=0.15)).epoch(), Path)
    assert all(path.hops[-1] for path in paths if path.hops)
    silent = sum(not path.hops or path.hops[0] is None for path in paths)
    assert silent / len(paths) == pytest.approx(0.15, abs=0.02)


@pytest.mark.parametrize("field", ["silent_switches", "unknown_switches"])
def test_a_share_of_switches_is_never_recognised(field):
    simulation = Simulation(replace(ALL_LOSSY, **{field: 1 / 3}))
    heard = {hop for path in of_type(simulation.epoch(), Path) for hop in path.hops}
    assert len(heard & simulation.topology.owners.keys()) == 12  # of 18


def test_hot_tors_get_their_share_of_flows():
    epoch = Simulation(replace(ALL_LOSSY, hot_tors=1, hot_share=0.7)).epoch()
    racks = Counter(path.flow.dst.rpartition(".")[0] for path in of_type(epoch, Path))
    # The hot rack's own eighth of the flows go elsewhere.
    assert max(racks.values()) / racks.total() == pytest.approx(7 / 8 * (0.7 + 0.3 / 7), abs=0.02)


def test_bursts_turn_one_drop_into_hundreds_of_retransmissions():
    calm, bursty = (
        of_type(Simulation(SCENARIOS[name]).epoch(), Retransmission)
        for name in ("five-failures", "bursty")
    )
    assert max(e.retransmitted for e in calm) < 10 < 200 < max(e.retransmitted for e in bursty)
    assert all(event.retransmitted <= event.segments for event in bursty)


def test_the_trace_cap_keeps_each_hosts_earliest_flows():
    epoch = Simulation(replace(ALL_LOSSY, traces_per_host=3)).epoch()
    traced, lossy = (
        [event.ts for event in of_type(epoch, kind) if event.host == "h9"]
        for kind in (Path, Retransmission)
    )
    assert traced == lossy[:3]


def test_heartbeats_and_segments_can_be_left_out():
    epoch = Simulation(SCENARIOS["no-heartbeats"]).epoch()
    assert not of_type(epoch, Heartbeat)
    assert {event.segments for event in of_type(epoch, Retransmission)} == {None}


def test_a_repaired_fabric_drops_only_noise():
    epoch = Simulation(DEMO).epoch(repaired=True)
    assert not epoch.causes
    assert len(of_type(epoch, Retransmission)) < 10

"""What hosts report of each kind of trouble follows from where its packets are dropped."""

from collections import Counter
from dataclasses import replace
from functools import cache

import pytest

from dropvote.codec import decode_event, encode_event
from dropvote.errors import UserError
from dropvote.events import Heartbeat, Path, Retransmission, Sample, epoch_of
from dropvote.simulator import SCENARIOS, START, Clos, Simulation, Trouble
from dropvote.simulator.outages import OUTAGES
from dropvote.simulator.troubles.kinds import KINDS

SMALL = Clos(pods=2, tors=3, tier1=3, tier2=3, hosts_per_tor=6)
BEFORE, ONSET, DURING = 2, 3, 5


class Seen:
    """One epoch of a scenario on a small fabric, with no trace lost to chance."""

    def __init__(self, name, number=DURING, **fields):
        scenario = replace(OUTAGES[name], **{"clos": SMALL, "lost_traces": 0} | fields)
        self.simulation = Simulation(scenario, 2)
        self.events = self.simulation.epoch(number).events
        self.reports = self.of(Retransmission)
        self.stalled = [report for report in self.reports if report.stalled]
        self.paths = {path.flow: path for path in self.of(Path)}
        self.beats = {beat.host: beat for beat in self.of(Heartbeat)}

    @property
    def happening(self):
        return self.simulation.truth.troubles[0]

    @property
    def subject(self):
        return self.happening.effect.things[0][0]

    def of(self, kind):
        return [event for event in self.events if isinstance(event, kind)]

    def owner(self, address):
        return self.simulation.topology.owners.get(address, (None,))[0]

    def hops(self, event):
        return [hop and self.owner(hop) for hop in self.paths[event.flow].hops]


seen = cache(Seen)


def test_every_kind_of_trouble_is_in_a_scenario():
    assert {t.kind for scenario in OUTAGES.values() for t in scenario.troubles} == KINDS.keys()


@pytest.mark.parametrize("name", OUTAGES)
def test_every_outage_gives_valid_events_inside_their_epoch(name):
    scenario = OUTAGES[name]
    troubles = tuple(replace(trouble, count=min(trouble.count, 2)) for trouble in scenario.troubles)
    simulation = Simulation(replace(scenario, clos=SMALL, troubles=troubles), 3)
    for number in (ONSET, DURING):
        epoch = simulation.epoch(number, start=1000, length=3)
        assert [decode_event(encode_event(event)) for event in epoch.events] == epoch.events
        assert {epoch_of(event.ts, 3) for event in epoch.events} == {epoch.start}


def test_a_seed_places_a_trouble_and_begins_it_in_mid_epoch():
    runs = [Simulation(SCENARIOS["host-dies"], seed).truth.to_json() for seed in (0, 0, 1, 2)]
    troubles = [run["troubles"][0] for run in runs]
    assert troubles[0] == troubles[1]
    assert len({trouble["subjects"][0]["name"] for trouble in troubles}) == 3
    assert all(ONSET < trouble["from_epoch"] < ONSET + 1 for trouble in troubles)


def test_nothing_shows_before_a_trouble_and_after_its_end_flows_back_off_for_a_while():
    assert seen("host-reboots", BEFORE).events == seen("quiet", BEFORE).events
    end = int(seen("host-reboots").happening.end // 30)
    soon, later = seen("host-reboots", end + 1), seen("host-reboots", end + 5)
    assert len(soon.beats) == SMALL.hosts
    assert sum(not report.unanswered for report in soon.stalled) > 2
    assert len(later.stalled) < 2


def test_a_dead_host_says_nothing_and_the_flows_to_it_stall_at_its_tor():
    now = seen("host-dies")
    host = now.subject.name
    assert len(now.beats) == SMALL.hosts - 1
    assert all(event.host != host for event in now.events)
    assert {now.hops(report)[-1] for report in now.stalled} == {
        *now.simulation.topology.neighbours[host]
    }
    connecting = [report for report in now.stalled if report.unanswered]
    assert 0 < len(connecting) < len(now.stalled)
    assert all(r.syn_retries == r.retransmitted and r.rtt is None for r in connecting)


def test_a_dead_tor_silences_its_rack_and_never_answers():
    now = seen("rack-dies")
    tor, topology = now.subject.name, now.simulation.topology
    silent = set(filter(topology.is_host, topology.devices)) - now.beats.keys()
    assert silent == set(filter(topology.is_host, topology.neighbours[tor]))
    assert len(now.stalled) > 100 and all(tor not in now.hops(report) for report in now.stalled)


def test_a_dead_spine_cuts_some_traces_and_stalls_other_flows_by_their_acks():
    now = seen("spine-dies")
    lengths = Counter(len(now.hops(report)) for report in now.stalled)
    assert lengths[2] > 50 and lengths[5] + lengths[6] > 50
    assert len(now.beats) == SMALL.hosts
    assert len(seen("spine-dies-in-band").beats) < SMALL.hosts


def test_replies_to_probes_are_lost_on_their_way_back():
    now = seen("spine-dies")
    assert any(None in now.hops(report) for report in now.reports)
    assert not any(None in path.hops for path in seen("quiet").paths.values())


def test_a_switch_that_forwards_nothing_still_answers():
    now = seen("switch-forwards-nothing")
    assert sum(now.hops(report)[-1] == now.subject.name for report in now.stalled) > 100


def test_a_small_mtu_stops_large_probes_at_its_link_and_no_syn():
    now = seen("small-mtu")
    assert len(now.stalled) > 20 and not any(report.unanswered for report in now.stalled)
    for report in now.stalled:
        path = now.paths[report.flow]
        assert (path.probe_size, path.passing_size) == (1500, 1400)
        assert tuple(now.hops(report)[path.sized_hops - 1 :][:2]) in now.subject.links


def test_a_loops_traces_alternate():
    now = seen("loop")
    assert {frozenset(now.hops(report)[-4:]) for report in now.stalled} == {
        frozenset(now.subject.links[0])
    }
    assert {len(now.hops(report)) for report in now.stalled} == {15}


def test_a_flaps_losses_begin_in_its_pulses_and_its_flows_recover():
    now = seen("flap")
    hit = [report for report in now.reports if (report.burst_seconds or 0) > 1]
    phases = [(report.burst_at - START - now.happening.start) % 20 for report in hit]
    assert len(hit) > 50 and sum(phase < 4.1 for phase in phases) > 0.8 * len(hit)
    assert not all(report.stalled for report in hit)


def test_a_filter_stalls_one_port_and_its_host_goes_on():
    now = seen("one-port-filtered")
    assert len({min(report.flow.sport, report.flow.dport) for report in now.stalled}) == 1
    assert now.beats[now.subject.name].dropped_in > 10


def test_a_deleted_pods_host_answers_for_its_other_pods_only():
    now = seen("pod-is-deleted")
    assert {report.flow.dst for report in now.stalled} == {now.subject.name}
    assert all(now.hops(report)[-1].startswith("tor") for report in now.stalled)
    to_pods = [s for s in now.of(Sample) if not now.owner(s.flow.dst)]
    alive = [sample for sample in to_pods if sample.flow.dst != now.subject.name]
    assert {now.owner(sample.hops[-1])[0] for sample in alive} == {"h"}


def test_a_host_counts_its_own_drops_and_not_those_of_its_cable():
    inside, cable = seen("host-drops"), seen("host-link-drops")
    beat = inside.beats[inside.subject.name]
    assert beat.dropped_in / beat.received == pytest.approx(0.01, rel=0.2)
    beat = cable.beats[cable.subject.target]
    assert beat.dropped_in / beat.received < 0.002


def test_bbr_puts_the_queue_in_the_least_rtt_of_new_connections():
    heavy = [r for r in seen("bbr").reports if r.rtt and r.retransmitted > 0.2 * r.segments > 4]
    assert min(report.rtt for report in heavy) > 0.006
    assert {report.min_rtt > 0.005 for report in heavy} == {True, False}


def test_older_agents_send_no_new_field_and_no_syn_to_a_dead_host():
    newer, older = seen("host-dies"), seen("host-dies", tells_causes=False)
    for event in older.events:
        known = {Retransmission: 9, Path: 7, Sample: 11, Heartbeat: 3}[type(event)]
        assert event == type(event)(*event[:known])
    host = newer.subject.name
    connecting = {r.flow for r in newer.stalled if r.unanswered and newer.owner(r.flow.dst) == host}
    assert connecting and connecting.isdisjoint(report.flow for report in older.reports)


def test_some_traces_are_missing_and_some_rationed():
    now = seen("quiet", lost_traces=0.1)
    assert 0.8 < len(now.paths) / len(now.reports) < 0.97
    assert 0.03 < sum(path.rationed for path in now.paths.values()) / len(now.paths) < 0.15


def test_a_trouble_that_comes_again_does_so_elsewhere_and_any_epoch_knows_of_it():
    schedule = Simulation(SCENARIOS["ordinary-life"], 1).schedule
    day = [each for each in schedule.between(0, 86_400) if each.trouble.every == 60]
    assert len(day) in (47, 48) and len({each.effect.things for each in day}) > 35
    found = schedule.felt_in(int(day[20].start // 30) + 1)
    assert day[20].to_json() in [each.to_json() for each in found]


def test_more_troubles_than_the_fabric_has_room_for_are_refused():
    with pytest.raises(UserError, match="room for 3"):
        Seen("spine-dies", troubles=(Trouble("spine-dies", count=4),))

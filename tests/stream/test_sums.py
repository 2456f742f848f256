"""The shards' sums add up to what one process makes of all the events."""

import random
from dataclasses import replace

import pytest

from dropvote.analysis import Analyzer
from dropvote.events import Path, SlowPath
from dropvote.evidence import Tally
from dropvote.evidence.numbering import AddressBook
from dropvote.simulator import SCENARIOS, Simulation
from dropvote.topology import Topology
from streams.metrics import Metrics
from streams.records.sums import decode_piece, decode_share
from streams.stages.tally import TallyStage
from tests.support.stages import FLEET, NOW, RANKER, SUMMERS, TIMING, Stages, beats, sampled, traced

UNTIDY = replace(SCENARIOS["production-demo"], silent_hops=0.05, old_agents=0.3)


@pytest.fixture(scope="module")
def simulation():
    return Simulation(UNTIDY, seed=1)


@pytest.fixture(scope="module")
def events(simulation):
    events = simulation.epoch(start=NOW).events
    paths = [event for event in events if isinstance(event, Path)]
    events += [SlowPath(*path[:4], rtt=0.2) for path in paths[::9]]
    for number, path in enumerate(paths[:20]):
        other = path._replace(flow=path.flow._replace(sport=number))
        looping = path.hops[:2] * 2 + path.hops[2:]
        events.append(
            other._replace(hops=looping) if number % 2 else other._replace(uncertain=True)
        )
    return events


def published(result):
    return [result.ranking, result.latency_ranking, result.memory, *result.verdicts()]


def alone(analyzer, events):
    tally = Tally(NOW, NOW + 30)
    tally.extend(events)
    return published(analyzer.analyze(tally.evidence()))


def streamed(stages, events):
    twice = random.Random(0).sample(events * 2, 2 * len(events))
    for index in range(6):
        stages.put(twice[index::6], partition=index % 3)
        stages.wait(1)
    stages.wait(30)
    (epoch,) = stages.epochs
    return epoch.sums


@pytest.mark.parametrize("with_topology", [True, False])
def test_they_give_the_very_same_results(simulation, events, with_topology):
    analyzer = Analyzer(simulation.topology if with_topology else None)
    result = analyzer.rank(streamed(Stages(analyzer), events))
    assert result.ranking["blamed"]
    assert published(result) == alone(analyzer, events)


@pytest.mark.parametrize("stale", [SUMMERS[:1], SUMMERS])
@pytest.mark.parametrize("cables", [slice(0), slice(3, None)])
def test_the_rankers_topology_counts_where_a_shard_has_another(simulation, events, stale, cables):
    topology = simulation.topology
    other = Topology(topology.devices.values(), topology.cables[cables]) if cables.start else None
    analyzer = Analyzer(topology)
    stages = Stages(analyzer)
    stages.analyzers |= dict.fromkeys(stale, Analyzer(other))
    assert published(analyzer.rank(streamed(stages, events))) == alone(analyzer, events)


def test_each_shard_sums_the_votes_of_its_own_hosts(simulation, events):
    stages = Stages(Analyzer(simulation.topology))
    total = streamed(stages, events)
    pieces = map(decode_piece, stages.logs[RANKER])
    shares = [decode_share(piece.closing, [piece.body]).sums for piece in pieces]
    assert len(shares) == len(SUMMERS)
    assert all(share.votes.paths.sum() > 100 for share in shares)
    assert sum(len(share.evidence.hosts) for share in shares) == len(total.evidence.hosts) == 64


def test_samples_and_every_field_of_a_retransmission_reach_the_analysis():
    report, path = traced(NOW + 1)
    events = [report._replace(retransmitted=7, spurious=5, rtt=3e-4, min_rtt=1e-4), path]
    events += sampled(NOW + 2) + sampled(NOW + 2, sport=path.flow.sport)
    whole = Tally(NOW, NOW + 30)
    whole.extend(events)
    evidence = streamed(Stages(), events).evidence
    assert evidence.table == whole.evidence().table
    assert len(evidence.samples) == 1
    assert [(flow.spurious, flow.weight) for flow in evidence.flows] == [(5, 2.5)]


def test_a_shard_that_is_down_holds_rankings_back_and_loses_nothing():
    stages = Stages()
    del stages.stages[SUMMERS[3]]
    stages.live(3)
    assert not stages.ranked
    stages.restart(SUMMERS[3])
    stages.wait(2)
    assert [list(evidence.hosts) for evidence in stages.ranked] == [FLEET] * 2


@pytest.mark.parametrize("gone", [slice(1), slice(2)], ids=["its events", "the order too"])
def test_what_kafka_deleted_before_a_shard_read_it_is_reported_and_stops_nothing(gone):
    stages = Stages()
    del stages.stages[SUMMERS[3]]
    stages.live(2)
    stages.logs[SUMMERS[3]][gone] = [None] * gone.stop
    stages.restart(SUMMERS[3])
    stages.wait(8)
    first, second = stages.epochs
    assert first.expired_records == len(FLEET) - len(first.sums.evidence.hosts) > 0
    assert (second.expired_records, list(second.sums.evidence.hosts)) == (0, FLEET)


def test_an_epoch_that_a_shard_fails_on_is_ranked_without_it_and_says_so(caplog):
    stages = Stages()
    del stages.stages[SUMMERS[3]]
    stages.put(beats(NOW))
    stages.wait(1)
    stages.logs[SUMMERS[3]][0] = stages.logs[SUMMERS[3]][0][:-20]
    stages.restart(SUMMERS[3])
    stages.wait(40)
    assert stages.epochs[0].expired_records == len(FLEET) - len(stages.ranked[0].hosts) > 0
    assert "Shard 3 failed" in caplog.text


def test_an_epoch_that_is_open_when_the_length_changes_is_still_ranked():
    stages = Stages()
    stages.wait(30)
    stages.put(beats(NOW + 30))
    stages.wait(1)
    stages.tally = TallyStage(replace(TIMING, epoch=60), stages.send, Metrics())
    stages.put(beats(NOW + 31))
    stages.wait(40)
    assert [(e.epoch_start - NOW, e.epoch_end - NOW) for e in stages.ranked] == [(0, 60), (30, 60)]


def test_the_tally_forgets_addresses_when_it_has_too_many(monkeypatch):
    books = []
    monkeypatch.setattr("streams.stages.tally.MAX_ADDRESSES", 10)
    monkeypatch.setattr(
        "streams.stages.tally.AddressBook", lambda: books.append(AddressBook()) or books[-1]
    )
    stages, (report, _) = Stages(), traced(NOW)
    for number in range(25):
        stages.put([report._replace(flow=report.flow._replace(dst=f"10.1.0.{number}"))])
        stages.wait(1)
    stages.wait(30)
    assert max(map(len, books)) == 11
    assert len({row.flow.dst for row in stages.ranked[0].flows}) == 25

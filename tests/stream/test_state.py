"""The rank stage's state: it survives a crash anywhere, stays small, and reads old formats."""

import random
import zlib
from collections import deque
from types import SimpleNamespace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dropvote import limits
from dropvote.errors import UserError
from dropvote.events import Flow, Path
from dropvote.evidence import FlowEvidence, Tally
from streams import rank
from streams.epochs import checkpoint
from streams.epochs.checkpoint import Checkpoint
from streams.epochs.partials import Joined, encode_parts
from streams.epochs.window import Window
from streams.metrics import Metrics
from streams.rank import RankStage
from tests.support.stages import NOW, TIMING, Stages, apply, beats, remembered, sampled, traced


def essence(evidence):
    return (
        sorted(evidence.flows + evidence.samples),
        evidence.hosts,
        (evidence.late_events, evidence.rejected_events, evidence.refused_events),
    )


def publisher(published):
    return lambda epoch: published.append(epoch) or remembered(epoch)


@pytest.fixture(scope="module")
def eventful():
    stages, sports = Stages(), iter(range(1000))
    for _ in range(25):
        for age in (0, 0, 3, 45, 86_400):
            stages.put(traced(stages.now - age, sport=next(sports)), partition=age % 3)
        stages.put(beats(stages.now), partition=1)
        stages.put_record(b"poison")
        stages.wait(4)
    stages.wait(40)
    return stages


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.randoms(use_true_random=True))
def test_a_crash_after_any_write_changes_no_published_epoch_and_no_memory(eventful, chance):
    table, published = {}, []
    stage = RankStage(table, TIMING, publisher(published), Metrics())
    while (offset := stage.offset) < len(eventful.partials):
        for at, record in enumerate(eventful.partials[offset : offset + chance.randint(1, 40)]):
            stage.read(offset + at, record)
        changes = stage.changes()
        if chance.random() < 0.5:
            apply(table, changes)
        else:
            apply(table, changes[: chance.randint(0, len(changes))])
            stage = RankStage(table, TIMING, publisher(published), Metrics())
    expected = {evidence.epoch_start: essence(evidence) for evidence in eventful.ranked}
    assert {epoch.evidence.epoch_start for epoch in published} == expected.keys()
    for evidence, memory, _ in published:
        assert essence(evidence) == expected[evidence.epoch_start]
        assert memory == eventful.given[evidence.epoch_start - NOW]


def test_samples_and_every_field_of_a_retransmission_reach_the_analysis():
    report, path = traced(NOW + 1)
    events = [report._replace(retransmitted=7, spurious=5, rtt=3e-4, min_rtt=1e-4), path]
    events += sampled(NOW + 2) + sampled(NOW + 2, sport=path.flow.sport)
    stages, whole = Stages(), Tally(NOW, NOW + 30)
    whole.extend(events)
    for index, event in enumerate(events):
        stages.put([event], partition=index % 3)
    stages.wait(36)
    assert stages.ranked == [whole.evidence()]
    assert len(stages.ranked[0].samples) == 1
    assert [(flow.spurious, flow.weight) for flow in stages.ranked[0].flows] == [(5, 2.5)]


def test_closed_epochs_leave_only_a_checkpoint_and_the_last_memory(eventful):
    assert len(eventful.ranked) >= 4
    kinds = sorted(name.partition("/")[0] for name, _ in eventful.table)
    assert kinds == ["checkpoint", "memory"]


def test_each_epoch_is_given_the_memory_of_the_last_and_the_state_stays_flat():
    stages, sizes = Stages(), []
    for _ in range(200):
        stages.live(1)
        sizes.append((len(stages.table), sum(map(len, stages.table.values()))))
    assert stages.given[5_940] == b"5790 5820 5850 5880 5910"
    assert {keys for keys, _ in sizes[1:]} == {3}  # a part, a memory and the checkpoint
    assert max(size for _, size in sizes[100:]) < 1.1 * min(size for _, size in sizes[10:100])


def test_a_ranker_that_is_far_behind_stops_to_save_as_it_catches_up():
    stages, published = Stages(), []
    stages.live(25)
    records = deque(SimpleNamespace(offset=at, value=v) for at, v in enumerate(stages.partials))
    stage = RankStage({}, TIMING, publisher(published), Metrics())
    stage.read_some(records)
    assert (len(published), stage.offset) == (10, records[0].offset)
    assert stage.should_save(0)


def test_replays_beside_live_hosts_have_memories_of_their_own():
    stages = Stages()
    stages.live(2)
    for epoch in range(2):
        stages.put(beats(NOW - 86_400 + 30 * epoch + 29), replayed=True)
        stages.live(1)
    stages.put([e for day in range(2, 12) for e in beats(NOW - day * 86_400 + 29)], replayed=True)
    stages.live(2)
    assert stages.given[30 - 86_400] == b"-86400"
    assert stages.given[120] == b"0 30 60 90"
    assert sum(name.startswith("memory") for name, _ in stages.table) == 4


def test_a_flooding_host_takes_bounded_state_and_is_refused_as_analyze_does(monkeypatch):
    monkeypatch.setattr(rank, "COMPACT_EVENTS", 1_000)
    monkeypatch.setattr(limits, "MAX_FLOWS_PER_HOST", 50)
    stages, whole = Stages(), Tally(NOW, NOW + 30)
    for second in range(20):
        flood = [e for n in range(300) for e in traced(NOW + 1, "wild", 20 * n + second)]
        whole.extend(flood)
        stages.put(flood + flood[:100])
        stages.wait(1)
        assert len(stages.table) <= 3
    stages.wait(20)
    assert essence(stages.ranked[0]) == essence(whole.evidence())
    assert stages.ranked[0].refused_events == 2 * (6_000 - 50)


def test_a_host_that_scatters_events_over_time_opens_a_bounded_number_of_epochs(monkeypatch):
    monkeypatch.setattr(rank, "MAX_OPEN_EPOCHS", 20)
    stages = Stages()
    stages.put(beats(NOW))
    stages.put([event for day in range(1, 101) for event in beats(NOW - day * 86_400, ["wild"])])
    stages.wait(1)
    assert len(stages.table) <= 22
    stages.wait(40)
    (evidence,) = stages.ranked
    assert (evidence.refused_events, evidence.skewed_hosts) == (81, ["wild"])


def test_no_part_of_a_big_epoch_passes_kafkas_limit():
    chance = random.Random(0)
    flow = Flow("10.0.1.2", 1, "10.0.9.7", 443)
    events = [Path(1.0, chance.randbytes(126).hex(), flow, ("10.0.0.1",)) for _ in range(25_000)]
    window = Window.of(0, 30, events, 0.0, False)
    parts = list(encode_parts(window, events))
    assert max(map(len, parts)) < 1_000_000 < sum(map(len, parts))
    assert sorted(Joined(window, parts).tally.events()) == sorted(events)


def test_the_record_of_closed_epochs_is_bounded_and_forgets_none(monkeypatch):
    monkeypatch.setattr(checkpoint, "MAX_SPANS", 5)
    kept = Checkpoint()
    windows = [Window.of(n * n * 60, n * n * 60 + 30, beats(0), 0.0, False) for n in range(30)]
    for window in windows:
        kept.close(window)
    assert len(kept.closed) == 5
    assert all(map(kept.is_closed, windows))


PART_V1 = (
    b'{"v":1,"part":{"start":60,"end":90,"events":4,"hosts":["h1"],"oldest":61.0,"newest":89.0,'
    b'"first_read":89.5,"last_read":89.5,"lag":0.5,"replayed":false}}\n'
) + zlib.compress(
    b'[[[61.0],["h1"],[["10.0.1.2"],[1],["10.0.9.7"],[443]],[3],[120],["web"]],'
    b'[[61.0],["h1"],[["10.0.1.2"],[1],["10.0.9.7"],[443]],[[null,"10.0.0.9"]],["web"],'
    b'[["10.0.1.2",1,"10.0.9.8",443]],[true]],'
    b'[[62.0],["h1"],[["10.0.1.2"],[2],["10.0.9.7"],[443]],[["10.0.0.1"]],[0.25],[null],'
    b"[null],[false]],"
    b'[[89.0],["h1"],[500]],[11,12]]'
)
MARK_V1 = (
    b'{"v":1,"mark":{"partitions":{"dropvote.paths":1},'
    b'"readings":{"dropvote.paths/0":[95.5,95.0,null]},"rejected":{"dropvote.paths/0":[[9,2]]}}}'
)
CHECKPOINT_V1 = (
    b'{"v":1,"offset":8,"progress":{"partitions":{"dropvote.paths/0":{"contact":94.0,'
    b'"through":93.5,"event_time":0.0,"held_until":0.0,"renewals":0,"rejected_offset":4}}},'
    b'"closed":[[0,60]],"recent":[{"start":30,"end":60,"events":1,"hosts":["h1"],"oldest":59.0,'
    b'"newest":59.0,"first_read":59.5,"last_read":59.5,"lag":0.5,"replayed":false}],'
    b'"missed":{"late":3,"rejected":1,"refused":0,"skewed":5,"skewed_hosts":["off"],'
    b'"lagging_hosts":[]}}'
)


def test_state_stored_in_version_1_is_read():
    table = {("checkpoint/8", (0, 0)): zlib.compress(CHECKPOINT_V1), ("part/7", (60, 90)): PART_V1}
    published = []
    stage = RankStage(table, TIMING, publisher(published), Metrics())
    stage.read(8, b"not a worker's")
    stage.read(9, MARK_V1)
    ((evidence, _, _),) = published
    flow = Flow("10.0.1.2", 1, "10.0.9.7", 443)
    assert evidence.flows == [
        FlowEvidence("h1", flow, 3, 120, 1, (None, "10.0.0.9"), "10.0.9.8", "web", True, 61.0)
    ]
    assert [flow.rtt for flow in evidence.slow_flows] == [0.25]
    assert essence(evidence)[1:] == ({"h1": 500}, (3, 3, 2))
    assert (evidence.skewed_events, evidence.skewed_hosts) == (5, ["off"])


def test_epochs_of_the_future_that_version_1_had_closed_are_open_again():
    poisoned = CHECKPOINT_V1.replace(b"[[0,60]]", b"[[0,60],[1200,3300]]")
    checkpoint = Checkpoint.decode(zlib.compress(poisoned))
    windows = [Window.of(start, start + 30, beats(start), 0.0, False) for start in (30, 1200)]
    assert list(map(checkpoint.is_closed, windows)) == [True, False]


def test_state_of_a_newer_release_is_refused_and_not_skipped():
    with pytest.raises(UserError, match="format version 3"):
        RankStage({}, TIMING, print, Metrics()).read(0, MARK_V1.replace(b'"v":1', b'"v":3'))

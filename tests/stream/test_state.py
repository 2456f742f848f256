"""The stages' state: it survives a crash anywhere, stays small, and reads old formats."""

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
from streams.epochs import checkpoint
from streams.epochs.checkpoint import ClosedSpans
from streams.records import sums
from streams.stages import close
from streams.stages import sum as summing
from tests.support.stages import CLOSER, NOW, RANKER, SUMMERS, Stages, apply, beats, traced


def essence(evidence):
    return (
        list(evidence.flows_and_samples),
        evidence.hosts,
        (evidence.late_events, evidence.rejected_events, evidence.refused_events),
    )


class Crashing(Stages):
    """Its stages run at paces of their own, and die in the middle of saving their state."""

    def __init__(self, chance):
        super().__init__()
        self._chance = chance

    def settle(self):
        chance = self._chance
        for name in chance.choices(list(self.stages), k=15):
            if self.read(name, chance.randint(1, 40)):
                changes = self.stages[name].changes()
                if chance.random() < 0.5:
                    apply(self.tables[name], changes)
                else:
                    apply(self.tables[name], changes[: chance.randint(0, len(changes))])
                    self.restart(name)


def eventful(stages):
    sports = iter(range(1000))
    for _ in range(25):
        for age in (0, 0, 3, 86_400):
            events = traced(stages.now - age, f"h{age}", next(sports))
            stages.put(events, partition=age % 3)
        stages.put(beats(stages.now), partition=1)
        stages.put_record(b"poison")
        stages.wait(4)
    stages.wait(40)
    Stages.settle(stages)
    return stages


@pytest.fixture(scope="module")
def calm():
    return eventful(Stages())


@settings(derandomize=True, deadline=None, max_examples=12)
@given(st.randoms(use_true_random=True))
def test_a_crash_after_any_write_changes_no_published_epoch_and_no_memory(calm, chance):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sums, "MAX_BODY_BYTES", 150)  # so that every answer comes in pieces
        patch.setattr(summing, "COMPACT_EVENTS", 12)
        stages = eventful(Crashing(chance))
    expected = {evidence.epoch_start: essence(evidence) for evidence in calm.ranked}
    assert {evidence.epoch_start for evidence in stages.ranked} == expected.keys()
    for (evidence, *_), memory, expired in stages.epochs:
        assert essence(evidence) == expected[evidence.epoch_start]
        assert (memory, expired) == (calm.given[evidence.epoch_start - NOW], 0)


def test_closed_epochs_leave_only_checkpoints_and_the_last_memory(calm):
    assert len(calm.ranked) >= 4
    kinds = sorted(name.partition("/")[0] for name in calm.stored())
    assert kinds == [*["checkpoint"] * len(calm.stages), "memory"]


def test_late_events_are_not_kept():
    stages = Stages()
    stages.live(1)
    stages.wait(6)
    before = len(stages.stored())
    stages.put(traced(NOW + 3))
    stages.wait(1)
    assert len(stages.stored()) == before


def test_each_epoch_is_given_the_memory_of_the_last_and_the_state_stays_flat():
    stages, sizes = Stages(), []
    for _ in range(200):
        stages.live(1)
        size = sum(len(value) for table in stages.tables.values() for value in table.values())
        sizes.append((len(stages.stored()), size))
    assert stages.given[5_940] == b"5790 5820 5850 5880 5910"
    assert len({keys for keys, _ in sizes[1:]}) == 1
    assert max(size for _, size in sizes[100:]) < 1.1 * min(size for _, size in sizes[10:100])


def test_a_ranker_that_is_far_behind_stops_to_save_as_it_catches_up():
    ahead, behind = Stages(), Stages()
    ahead.live(25)
    records = deque(SimpleNamespace(offset=at, value=v) for at, v in enumerate(ahead.logs[RANKER]))
    stage = behind.stages[RANKER]
    stage.read_some(records)
    assert (len(behind.ranked), stage.offset) == (10, records[0].offset)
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
    assert sum(name.startswith("memory") for name in stages.stored()) == 4


def test_a_flooding_host_takes_bounded_state_and_is_refused_as_analyze_does(monkeypatch):
    monkeypatch.setattr(summing, "COMPACT_EVENTS", 1_000)
    monkeypatch.setattr(limits, "MAX_FLOWS_PER_HOST", 50)
    stages, whole = Stages(), Tally(NOW, NOW + 30)
    for second in range(20):
        flood = [e for n in range(300) for e in traced(NOW + 1, "wild", 20 * n + second)]
        whole.extend(flood)
        stages.put(flood + flood[:100])
        stages.wait(1)
        assert len(stages.stored()) <= 5
    stages.wait(20)
    assert essence(stages.ranked[0]) == essence(whole.evidence())
    assert stages.ranked[0].refused_events == 2 * (6_000 - 50)
    assert stages.epochs[0].expired_records == 0


def test_a_host_that_scatters_events_over_time_opens_a_bounded_number_of_epochs(monkeypatch):
    monkeypatch.setattr(close, "MAX_OPEN_EPOCHS", 20)
    stages = Stages()
    stages.put(beats(NOW))
    stages.put([event for day in range(1, 101) for event in beats(NOW - day * 86_400, ["wild"])])
    stages.wait(1)
    assert len(stages.stored()) <= 2 * 20 + 2 * len(stages.stages)
    stages.wait(40)
    (evidence,) = stages.ranked
    assert (evidence.refused_events, evidence.skewed_hosts) == (80, ["wild"])


def test_no_record_of_a_big_epoch_passes_kafkas_limit():
    chance, stages = random.Random(0), Stages()
    flow = Flow("10.0.1.2", 1, "10.0.9.7", 443)
    hosts = (chance.randbytes(126).hex() for _ in range(70_000))
    hosts = [host for host in hosts if zlib.crc32(host.encode()) % len(SUMMERS) == 0]
    stages.put([Path(NOW, host, flow, ("10.0.0.1",)) for host in hosts])
    stages.wait(36)
    for log in (stages.logs[SUMMERS[0]], stages.logs[RANKER]):
        assert max(map(len, log)) < 1_000_000 < sum(map(len, log))
    assert list(stages.ranked[0].hosts) == sorted(hosts)


def test_the_record_of_closed_epochs_is_bounded_and_forgets_none(monkeypatch):
    monkeypatch.setattr(checkpoint, "MAX_SPANS", 5)
    closed, spans = ClosedSpans(), [(n * n * 60, n * n * 60 + 30) for n in range(30)]
    for span in spans:
        closed.add(span)
    assert len(closed.spans) == 5
    assert all(span in closed for span in spans)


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


def upgraded(checkpoint, parts, unread):
    stages = Stages()
    stages.tables[CLOSER] = {("checkpoint/8", (0, 0)): zlib.compress(checkpoint), **parts}
    stages.logs[CLOSER] = [None] * 8
    stages.restart(CLOSER)
    for record in unread:
        stages.logs[CLOSER].append(record)
        stages.settle()
        stages.restart(CLOSER)
    return stages


@pytest.mark.parametrize("in_the_table", [True, False])
def test_state_stored_in_version_1_is_read(in_the_table):
    parts = {("part/7", (60, 90)): PART_V1} if in_the_table else {}
    unread = [b"not a worker's", *[PART_V1] * (not in_the_table), MARK_V1]
    (evidence,) = upgraded(CHECKPOINT_V1, parts, unread).ranked
    flow = Flow("10.0.1.2", 1, "10.0.9.7", 443)
    assert list(evidence.flows) == [
        FlowEvidence("h1", flow, 3, 120, (None, "10.0.0.9"), "10.0.9.8", "web", True, 61.0)
    ]
    assert [flow.rtt for flow in evidence.slow_flows] == [0.25]
    assert essence(evidence)[1:] == ({"h1": 500}, (3, 3, 2))
    assert (evidence.skewed_events, evidence.skewed_hosts) == (5, ["off"])


def test_epochs_of_the_future_that_version_1_had_closed_are_open_again():
    poisoned = CHECKPOINT_V1.replace(b"[[0,60]]", b"[[0,60],[1200,3300]]")
    stages = upgraded(poisoned, {}, [MARK_V1])
    stages.now = 1200.0
    stages.put(beats(31))
    stages.live(2)
    assert [(each.epoch_start, each.late_events) for each in stages.ranked] == [(1200, 3 + 10)]


@pytest.mark.parametrize("name", [CLOSER, SUMMERS[0], RANKER])
def test_state_of_a_newer_release_is_refused_and_not_skipped(name):
    stages = Stages()
    with pytest.raises(UserError, match="format version 3"):
        stages.stages[name].read(0, MARK_V1.replace(b'"v":1', b'"v":3'))
    stages.tables[name]["checkpoint/8", (0, 0)] = zlib.compress(b'{"v":3}')
    with pytest.raises(UserError, match="format version 3"):
        stages.restart(name)

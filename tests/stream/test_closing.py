"""When epochs close. Times in `closed_at` are seconds from NOW."""

import random

import pytest

from streams.faust_internals.batches import HighWaters
from streams.stages import close
from tests.support.stages import CLOSER, FLEET, NOW, Stages, beats, traced

HOUR, DAY = 3_600, 86_400


@pytest.fixture
def stages():
    return Stages()


def test_a_live_epoch_closes_at_the_end_of_its_grace_though_partitions_are_idle(stages):
    stages.put(traced(NOW, "lone"))
    stages.wait(33)
    stages.put(traced(NOW + 29, "lone", sport=2), partition=2)
    stages.wait(10)
    assert stages.closed_at == {0: 35}
    assert len(stages.ranked[0].flows) == 2


def test_a_late_event_is_counted_in_the_next_ranking_and_replaces_nothing(stages):
    stages.live(1)
    stages.wait(6)
    stages.put(traced(NOW + 3))
    stages.live(1)
    stages.wait(60)
    assert [(e.epoch_start - NOW, e.late_events) for e in stages.ranked] == [(0, 0), (30, 2)]
    assert not stages.named()


def test_a_partition_with_no_worker_holds_epochs_open(stages):
    stages.stalled = {1}
    stages.put(traced(NOW + 3), partition=1)
    stages.live(4)
    assert not stages.ranked
    stages.stalled = set()
    stages.wait(10)
    assert [len(evidence.flows) for evidence in stages.ranked] == [1, 0, 0, 0]


def test_after_an_outage_hosts_get_time_to_send_what_they_held(stages):
    stages.put(traced(NOW))
    stages.wait(20)
    stages.stalled = {0, 1, 2}
    stages.wait(60)
    stages.stalled = set()
    stages.wait(11)
    stages.put(traced(NOW + 25, sport=2))
    stages.wait(20)
    assert [len(evidence.flows) for evidence in stages.ranked] == [2]


@pytest.mark.parametrize("outages", [(60, 3), (60, 3, 3, 20), (3, 3, 3, 60)])
def test_outages_in_a_row_leave_hosts_as_long_to_send_what_they_held(stages, outages):
    stages.put(traced(NOW))
    stages.wait(28)
    for seconds in outages:
        stages.wait(1)
        stages.stalled = {0, 1, 2}
        stages.wait(seconds)
        stages.stalled = set()
    stages.wait(11)
    stages.put(traced(NOW + 29, sport=2))
    stages.wait(20)
    assert [len(evidence.flows) for evidence in stages.ranked] == [2]


def test_a_worker_that_keeps_stalling_still_closes_epochs(stages):
    stages.put(traced(NOW))
    for _ in range(20):
        stages.stalled = {0}
        stages.wait(3)
        stages.stalled = set()
        stages.wait(1)
    assert list(stages.closed_at) == [0]


@pytest.mark.parametrize("origin", [-DAY, -1_200])
def test_a_shuffled_file_of_any_date_gives_whole_epochs_in_order(stages, origin):
    starts = [origin + 30 * number for number in range(40)]
    events = [event for start in starts for event in beats(NOW + start + 29)]
    random.Random(0).shuffle(events)
    for index in range(10):
        stages.put(events[index::10], partition=index % 3)
        stages.wait(1)
    stages.wait(10)
    assert list(stages.closed_at) == starts
    assert {len(evidence.hosts) for evidence in stages.ranked} == {len(FLEET)}


@pytest.mark.parametrize("behind", [20, DAY])
def test_a_fleet_that_lags_the_workers_clock_keeps_its_epochs_whole(stages, behind):
    stages.wait(behind % 30)
    for second in range(0, 90, 3):
        stages.put(traced(stages.now - behind, FLEET[second % 10], sport=second))
        stages.wait(3)
    stages.wait(10)
    assert [len(evidence.flows) for evidence in stages.ranked] == [10, 10, 10]


def test_a_long_backlog_closes_epochs_as_its_slowest_partition_passes_them(stages, monkeypatch):
    monkeypatch.setattr(close, "BACKLOG_EVENTS", 100)
    stages.behind = {1}
    starts = range(NOW - DAY, NOW - DAY + 3_000, 30)
    stages.put([event for start in starts for event in beats(start + 29)])
    for start in starts:
        stages.put([event for host in FLEET for event in traced(start + 9, host)], partition=1)
        stages.wait(1)
    assert 90 < len(stages.ranked) < 100
    stages.behind = set()
    stages.wait(10)
    assert [len(evidence.flows) for evidence in stages.ranked] == [len(FLEET)] * 100


def test_a_long_shuffled_backlog_is_read_through_before_its_epochs_close(stages, monkeypatch):
    monkeypatch.setattr(close, "BACKLOG_EVENTS", 100)
    stages.behind = {0, 1, 2}
    hosts = [f"h{number}" for number in range(300)]
    events = [event for start in range(0, 2400, 30) for event in beats(NOW - DAY + start, hosts)]
    random.Random(0).shuffle(events)
    for index in range(30):
        stages.put(events[index::30], partition=index % 3)
        stages.wait(index % 3 // 2)
    stages.behind = set()
    stages.wait(40)
    assert [len(evidence.hosts) for evidence in stages.ranked] == [300] * 80


@pytest.mark.parametrize("skew", [-365 * DAY, -HOUR, 600, HOUR, 365 * DAY])
def test_a_far_off_clock_among_live_hosts_is_named_and_moves_no_epoch(stages, skew):
    stages.live(
        4, also=lambda: beats(stages.now + skew, ["off"]) + traced(stages.now + skew, "off")
    )
    stages.wait(60)
    assert stages.closed_at == {0: 35, 30: 65, 60: 95, 90: 125}
    assert stages.named() == {"off"}
    assert stages.total("skewed_events") >= 9


@pytest.mark.parametrize("host", ["wild", FLEET[0]])
@pytest.mark.parametrize("signs", [(1,), (-1,), (1, -1)])
def test_a_clock_that_jumps_about_on_a_quiet_fabric_closes_no_epoch(stages, host, signs):
    chance = random.Random(0)
    stages.live(2)
    stages.wait(10)
    for _ in range(10):
        offsets = [sign * chance.uniform(1_200, 3_300) for sign in signs * 5]
        stages.put([event for offset in offsets for event in beats(stages.now + offset, [host])])
        stages.wait(1)
    stages.live(4)
    assert stages.closed_at == {start: start + 35 for start in range(0, 150, 30)}
    assert stages.named() == {host}
    assert stages.total("skewed_events") == 50 * len(signs)


def test_a_clock_that_jumps_both_ways_is_not_a_replay_even_with_no_other_host(stages):
    stages.put([e for minutes in range(20, 55) for e in beats(NOW - 60 * minutes, ["wild"])])
    stages.put(beats(NOW + HOUR, ["wild"]))
    stages.wait(60)
    assert not stages.ranked


@pytest.mark.parametrize("replayed", [False, True])
def test_a_whole_fleet_in_the_future_is_ranked_only_within_the_skew_and_not_early(stages, replayed):
    stages.put([e for start in range(0, HOUR, 30) for e in beats(NOW + start)], replayed=replayed)
    stages.wait(700)
    assert stages.closed_at == {start: start + 35 for start in range(0, 301, 30)}
    assert stages.named() == set(FLEET)


def test_a_backlog_of_two_hosts_is_no_wrong_clock(stages):
    starts = range(-HOUR, 0, 30)
    stages.put([event for start in starts for event in beats(NOW + start + 29, FLEET[:2])])
    stages.live(2)
    assert list(stages.closed_at) == [*starts, 0]


def test_a_sparse_shuffled_file_is_ranked_in_time_order(stages):
    for start in (60, 30, 0):
        stages.put(beats(NOW - DAY + start + 29, FLEET if start else FLEET[:1]))
        stages.wait(3)
    stages.wait(10)
    assert list(stages.closed_at) == [-DAY, 30 - DAY, 60 - DAY]


def test_an_idle_worker_writes_a_mark_every_two_seconds_and_is_not_taken_for_cut_off(stages):
    stages.wait(600)
    assert len(stages.logs[CLOSER]) <= 600 / 2 + 600 / 30 + 1
    stages.live(1)
    stages.wait(6)
    assert stages.closed_at == {600: 635}


def test_a_clock_that_points_at_ranked_epochs_is_named(stages):
    stages.live(5)
    stages.live(2, also=lambda: beats(stages.now - 120, ["slow"]))
    stages.wait(10)
    assert stages.named() == {"slow"}
    assert stages.total("late_events") == 2


def test_a_clock_a_little_ahead_is_named_and_closes_nothing_early(stages):
    stages.live(6, also=lambda: beats(stages.now + 90, ["fast"]))
    stages.wait(6)
    assert stages.closed_at == {start: start + 35 for start in range(0, 180, 30)}
    assert stages.named() == {"fast"}


def test_a_stuck_clock_holds_no_live_epoch_open(stages):
    for _ in range(100):
        stages.put(beats(NOW - 100, ["stuck"]) + beats(stages.now))
        stages.wait(1)
    assert stages.closed_at == {0: 35, 30: 65, 60: 95}


def test_a_whole_rack_in_the_future_is_left_out_while_the_fleet_is_live(stages):
    rack = [f"r{number}" for number in range(40)]
    stages.live(3, also=lambda: beats(stages.now + HOUR, rack))
    stages.wait(60)
    assert list(stages.closed_at) == [0, 30, 60]
    assert stages.named() == set(rack)


def test_a_host_in_the_future_gets_no_ranking_even_when_it_is_heard_alone(stages):
    stages.put(beats(NOW + DAY, ["off"]))
    stages.wait(60)
    stages.live(1)
    stages.wait(6)
    assert list(stages.closed_at) == [60]
    assert stages.named() == {"off"}


@pytest.mark.parametrize("skew", [HOUR, 2 * DAY])
@pytest.mark.parametrize("replayed", [False, True])
def test_a_fast_clock_inside_a_file_is_named_and_left_out(stages, skew, replayed):
    for start in (NOW - DAY, NOW - DAY + 30, NOW - DAY + 60):
        stages.put(beats(start + 29) + beats(start + 29 + skew, ["off"]), replayed=replayed)
    stages.wait(60)
    assert list(stages.closed_at) == [-DAY, 30 - DAY, 60 - DAY]
    assert stages.named() == {"off"}


@pytest.mark.parametrize("epochs", [1, 3])
def test_one_hosts_replayed_file_is_ranked_to_its_end_among_live_hosts(stages, epochs):
    stages.live(2)
    starts = [30 * number - DAY for number in range(epochs)]
    stages.put([e for start in starts for e in traced(NOW + start + 1, "old")], replayed=True)
    stages.live(2)
    stages.wait(6)
    assert sorted(stages.closed_at) == [*starts, 0, 30, 60, 90]
    assert not stages.named()


def test_a_sparse_files_lonely_epochs_are_ranked(stages):
    stages.put(traced(NOW - DAY - HOUR) + beats(NOW - DAY) + traced(NOW - DAY + HOUR))
    stages.wait(40)
    assert sorted(stages.closed_at) == [-DAY - HOUR, -DAY, HOUR - DAY]


@pytest.mark.parametrize("behind", [0, 10, 600])
def test_a_reader_that_never_reaches_the_end_still_gets_through_time(behind):
    """As behind transactions that overlap. The partition grows by a record at each answer."""
    high_waters, through = HighWaters(), 0
    for answer in range(1, 3_001):
        high_waters.note(answered=answer, end=answer)
        through = high_waters.passed(answer - behind) or through
        assert through < max(1, answer - behind)
    assert through == 2_999 - behind


def test_a_bad_record_that_is_read_again_is_counted_once(stages):
    for _ in range(2):
        stages.put_record(b"bad\nworse", offset=7)
        stages.wait(1)
    stages.live(1)
    stages.wait(6)
    assert stages.total("rejected_events") == 2

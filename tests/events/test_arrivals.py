"""When an epoch of a file or a pipe is ranked, and that it has all of its events."""

import os
import random
import select
import signal
import subprocess
import time
from functools import partial

import orjson
import pytest

from dropvote.codec import encode_event
from dropvote.eventfiles import Pause, follow_events
from dropvote.events import Flow, Heartbeat, Path, Retransmission, Sample, SlowPath, epoch_of
from dropvote.evidence import Tally, spool
from dropvote.evidence.arrivals import QUIET, epochs_of
from dropvote.lab.processes import dropvote_command

START = 1_790_000_010
LONG_AFTER = START + 86_400


def beat(seconds, host="h1"):
    return Heartbeat(START + seconds, host, 5)


def given(*script, now=LONG_AFTER):
    """Play events and pauses, with a clock that the pauses move.

    Give for each epoch its number, hosts and late events, and how many steps had been read.
    """
    steps = 0

    def arrivals():
        nonlocal now, steps
        for step in script:
            now, steps = now + (step.seconds if isinstance(step, Pause) else 0), steps + 1
            yield step
        steps = "end"

    return [
        ((each.epoch_start - START) // 30, len(each.hosts), each.late_events, steps)
        for each in epochs_of(arrivals(), 30, 5, lambda: now)
    ]


def test_input_that_never_pauses_may_be_in_any_order():
    found = given(beat(1), beat(31), beat(61), beat(1, "h2"), beat(31, "h2"))
    assert found == [(0, 2, 0, "end"), (1, 2, 0, "end"), (2, 1, 0, "end")]


def test_a_recordings_epoch_is_over_once_a_later_one_has_begun_and_it_is_quiet():
    script = beat(1), Pause(60), beat(2, "h2"), beat(31), Pause(QUIET / 2), Pause(QUIET / 2)
    assert given(*script) == [(0, 2, 0, 6), (1, 1, 0, "end")]


def test_a_recording_that_has_gone_back_in_time_waits_for_its_end():
    script = beat(1), beat(91), beat(31), Pause(60), beat(1, "h2")
    assert given(*script) == [(0, 2, 0, "end"), (1, 1, 0, "end"), (3, 1, 0, "end")]


def test_a_recording_that_was_ranked_too_early_is_ranked_again_whole(caplog):
    script = beat(1), beat(31), beat(61), Pause(60), beat(31, "h2"), Pause(60), beat(1, "h3")
    early, again = given(*script)[:2], given(*script)[2:]
    assert early == [(0, 1, 0, 4), (1, 1, 0, 4)]
    assert again == [(0, 2, 0, "end"), (1, 2, 0, "end"), (2, 1, 0, "end")]
    assert "Every epoch will be ranked again" in caplog.text


def test_a_live_epoch_is_over_after_its_grace_with_no_later_event():
    script = beat(10), Pause(20), beat(29, "h2"), Pause(4), Pause(1)
    assert given(*script, now=START + 10) == [(0, 2, 0, 5)]


def test_a_host_whose_clock_is_ahead_cannot_end_a_live_epoch():
    script = beat(10), beat(200, "fast"), Pause(10), beat(20, "h2"), Pause(15), Pause(30), beat(65)
    found = given(*script, now=START + 10)
    assert found == [(0, 2, 0, 5), (2, 1, 0, "end"), (6, 1, 0, "end")]


def test_a_late_event_of_a_live_pipe_is_counted_in_the_next_epoch(caplog):
    script = beat(29), Pause(10), beat(29, "slow"), beat(39)
    assert given(*script, now=START + 29) == [(0, 1, 0, 2), (1, 1, 1, "end")]
    assert "raise --grace" in caplog.text


def test_events_come_back_from_the_disk_as_they_were(monkeypatch):
    monkeypatch.setattr(spool, "_LOOSE_EVENTS", 7)
    events = []
    for number in range(60):
        ts, host = START + 2.5 * number, f"h{number % 3}"
        flow, hops = Flow("10.0.0.1", number, "fd00::2", 443), ("10.0.0.9", None, "10.0.0.8")
        events += [
            Retransmission(ts, host, flow, 2, 90, "web", 1, icmp="too_big", icmp_from="10.0.0.9"),
            Path(ts, host, flow, hops, wire=flow._replace(dst="fd00::3"), uncertain=True),
            SlowPath(ts, host, flow, hops, 0.02),
            Sample(ts, host, flow._replace(dport=80), hops, 10, 2),
            Heartbeat(ts, host, 100, nic_errors=1),
        ]
    random.Random(1).shuffle(events)
    found = list(epochs_of(events, 30, 5))
    assert len(found) == 5
    for evidence in found:
        tally = Tally(evidence.epoch_start, evidence.epoch_end)
        tally.extend(event for event in events if epoch_of(event.ts) == evidence.epoch_start)
        assert evidence.table == tally.evidence().table


def test_pipes_are_read_side_by_side_and_name_their_bad_lines():
    (first, silent), (second, busy) = os.pipe(), os.pipe()
    problems = []
    arrivals = follow_events([f"/dev/fd/{first}", f"/dev/fd/{second}"], problems.append)
    os.write(busy, b"nonsense\n" + encode_event(beat(1)) + b"\n")
    assert next(each for each in arrivals if not isinstance(each, Pause)) == beat(1)
    assert isinstance(next(arrivals), Pause)
    for end in (silent, busy):
        os.close(end)
    assert all(isinstance(each, Pause) for each in arrivals)
    assert [problem.partition(": ")[0] for problem in problems] == [f"/dev/fd/{second}, line 1"]
    for end in (first, second):
        os.close(end)


@pytest.mark.timeout(120)
def test_analyze_prints_while_its_pipe_is_open_and_ends_cleanly_on_an_interrupt():
    command = dropvote_command("analyze", "-", "--format", "json", "--epoch", 1, "--grace", 0)
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    # A shell's background job ignores SIGINT, and its children would too.
    heed = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(command, **pipes, bufsize=0, preexec_fn=heed) as child:
        first = time.time()
        child.stdin.write(encode_event(Heartbeat(first, "h1", 5)) + b"\n")
        while not select.select([child.stdout], [], [], 0.5)[0]:
            child.stdin.write(encode_event(Heartbeat(time.time(), "h1", 5)) + b"\n")
        assert orjson.loads(child.stdout.readline())["epoch_start"] == int(first)
        child.send_signal(signal.SIGINT)
        assert (child.wait(), child.stderr.read().strip()) == (1, b"Aborted!")

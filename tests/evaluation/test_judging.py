"""The judge of outages, on rankings that are made by hand."""

from dataclasses import replace

import msgspec
import pytest

from dropvote.evaluation.outages import compare
from dropvote.evaluation.playing import Said
from dropvote.faults import Fault, Kind, Recovery, Subject
from dropvote.incidents import Policy, Tracker
from dropvote.simulator import SCENARIOS, Simulation

ELSEWHERE = Fault("black_hole", Subject.link("h999", "tor999"), 9, "")


def problems(name, faults_of, epochs=12, **fields):
    """`faults_of(number, subject)` gives an epoch's faults. What it leaves out is repaired."""
    simulation, tracker, said = (
        Simulation(replace(SCENARIOS[name], **fields)),
        Tracker(Policy()),
        [],
    )
    subject = simulation.truth.troubles[0].effect.things[0][0]
    for number in range(epochs):
        faults = faults_of(number, subject) if number > 3 else []
        ranking = {
            "epoch_start": 30 * number,
            "epoch_end": 30 * number + 30,
            "faults": faults,
            "recoveries": [] if faults else [Recovery(subject, True, 10**6)],
        }
        changed = tracker.add(msgspec.json.decode(msgspec.json.encode(ranking)))
        said.append(Said(number, faults, changed, frozenset()))
    return "; ".join(compare(simulation, said).problems)


def saying(cause, when=lambda number: True):
    return lambda number, subject: [Fault(cause, subject, 9, "")] * when(number)


def test_one_lasting_incident_with_the_right_cause_is_right():
    assert problems("spine-dies", saying("down")) == ""
    assert problems("host-dies", saying("down")) == ""
    assert problems("tor-reboots", saying("down", lambda number: number < 8), 16) == ""


@pytest.mark.parametrize(
    ("name", "faults_of", "problem"),
    [
        ("spine-dies", lambda *_: [], "0 notifications"),
        ("spine-dies", saying("loop"), "another cause"),
        ("spine-dies", saying("filter"), "did not page"),
        ("spine-dies", saying("down", lambda number: number < 8), "ended while it lasted"),
        ("spine-dies", lambda *a: [*saying("down")(*a), ELSEWHERE], "false incident"),
        ("tor-reboots", saying("down"), "still open"),
        ("pod-is-deleted", lambda *_: [], "a fault in 0 of"),
        ("bbr", saying("loss"), "it paged"),
    ],
)
def test_each_way_of_being_wrong_is_a_problem(name, faults_of, problem):
    assert problem in problems(name, faults_of, 16)


def test_older_agents_need_only_page_at_the_right_place_and_nowhere_else():
    host = Fault("down", Subject(Kind.HOST, "h999"), 9, "")
    assert problems("small-mtu", saying("black_hole"), tells_causes=False) == ""
    assert problems("pod-is-deleted", lambda *_: [host], tells_causes=False) == ""
    assert "false incident" in problems("host-dies", lambda *_: [ELSEWHERE], tells_causes=False)

"""Silence is not repair: how an incident ends."""

import json

import pytest

from dropvote.incidents import Policy, Tracker
from tests.support.schemas import validator
from tests.support.sink import START, blame, ranking, recovery

REPAIRED, IDLE = recovery(True, 90_000), recovery(False)


class Fault:
    """An open incident, whose sink restarts after each epoch."""

    def __init__(self, *blamed, switches=(), **policy):
        self.policy = Policy(**policy)
        self.tracker, self.number = Tracker(self.policy), 0
        self.then(blamed=blamed or [blame()] * (not switches), switches=switches, epochs=2)

    def then(self, *recovering, epochs=1, blamed=(), **fields):
        fields.setdefault("recovering", list(recovering))
        for _ in range(epochs):
            self.tracker.add(ranking(self.number, *blamed, **fields))
            self.number += 1
            self.tracker = Tracker.from_json(
                json.loads(json.dumps(self.tracker.to_json())), self.policy
            )
        self.json = min(self.tracker.incidents, key=lambda incident: incident.start).to_json()
        validator("dropvote.incidents").validate(self.json)
        waiting = "waiting" if self.json["waiting_for_traffic"] else None
        return self.json["resolution"] or waiting or self.json["status"]


def test_a_repair_that_is_seen_resolves_the_incident_in_two_epochs():
    fault = Fault()
    assert [fault.then(REPAIRED), fault.then(REPAIRED)] == ["open", "repaired"]
    assert fault.json["status"] == "resolved"
    assert fault.json["summary"].startswith("Repaired: 90,000 segments")


def test_a_repair_that_takes_longer_to_see_resolves_it_at_once():
    fault = Fault()
    assert fault.then(recovery(False, 500), epochs=2) == "waiting"
    assert "500 segments are too few" in fault.json["summary"]
    assert fault.then(REPAIRED) == "repaired"


@pytest.mark.parametrize(
    "epoch",
    [
        {"recovering": [IDLE]},
        {"recovering": [IDLE], "hosts": 1},
        {"recovering": []},
        {"recovering": [recovery(True, 9, "tor2", "agg1"), {**REPAIRED, "name": "agg1"}]},
        {"recovering": [REPAIRED], "completeness": {"hosts": 16, "paths_unusable": True}},
        {"recovering": [IDLE], "congested": [blame()]},
    ],
    ids=["drained", "agents gone", "forgotten", "another repair", "bad paths", "congested"],
)
def test_without_proof_it_waits_an_hour_and_ends_unconfirmed(epoch):
    fault = Fault()
    assert fault.then(epochs=119, **epoch) == "waiting"
    assert (fault.json["status"], fault.json["unconfirmed_at"]) == ("open", START + 60 + 3_600)
    assert "waiting for traffic" in fault.json["summary"]
    assert fault.then(**epoch) == "unconfirmed"
    assert fault.json["status"] == "resolved"


def test_a_drained_link_that_returns_still_broken_is_the_same_incident():
    fault = Fault(unconfirmed_after=300)
    assert fault.then(IDLE, epochs=9) == "waiting"
    assert fault.then(blamed=[blame()]) == "open"
    assert [fault.then(IDLE, epochs=9), fault.then(IDLE)] == ["waiting", "unconfirmed"]
    assert len(fault.tracker.incidents) == 1


def test_a_repair_is_forgotten_when_the_link_is_blamed_again():
    fault = Fault()
    fault.then(REPAIRED)
    fault.then(blamed=[blame()])
    assert fault.then(epochs=5) == "waiting"


def test_time_with_no_rankings_is_no_wait():
    fault = Fault()
    fault.number = 1_000
    assert fault.then() == "waiting"


def test_every_candidate_must_be_cleared_though_not_in_the_same_epoch():
    group = [{"from": "agg1", "to": target} for target in ("tor2", "tor3")]
    fault = Fault(blame(candidates=group))
    assert fault.then(REPAIRED, recovery(False, target="tor3"), epochs=20) == "waiting"
    assert fault.then(recovery(True, 7, target="tor3")) == "repaired"


def test_a_switch_is_repaired_by_its_own_entry():
    fault = Fault(switches=["agg1"])
    assert fault.then(REPAIRED, epochs=5) == "waiting"
    assert fault.then({"name": "agg1", "repaired": True, "clean_segments": 5}) == "repaired"


def test_a_link_stays_open_while_its_switch_is_blamed():
    fault = Fault(unconfirmed_after=300)
    fault.then(IDLE, epochs=5)  # so that the switch's fault is another event
    assert fault.then(REPAIRED, switches=["agg1"], epochs=15) == "open"
    assert fault.then() == "unconfirmed"


def test_close_after_outlasts_the_listing_of_a_repair():
    fault = Fault(close_after=30)
    assert [fault.then(REPAIRED, epochs=20), fault.then(epochs=10)] == ["open", "repaired"]


def test_rankings_that_see_no_repairs_resolve_after_four_epochs_and_never_as_repaired():
    fault = Fault()
    assert [fault.then(recovering=None) for _ in range(4)] == [*["open"] * 3, "unconfirmed"]

"""The table of scenarios, and the scoring of what dropvote says of them."""

import inspect

import pytest

from dropvote.faults import CAUSES
from dropvote.lab.scenarios.acts import ACTS
from dropvote.lab.scenarios.playing import Part, Played
from dropvote.lab.scenarios.replay import Said
from dropvote.lab.scenarios.scoring import score
from dropvote.lab.scenarios.site import Place
from dropvote.lab.scenarios.table import scenarios

PLACE = Place("h1", "tor1", "agg1", "10.0.1.2", "10.0.1.102", "10.0.1.202")._asdict()
LINK = {"kind": "link", "from": "agg1", "to": "tor1"}
CABLE_OF_HOST = {"kind": "link", "from": "tor1", "to": "h1"}
HOST, TOR = {"kind": "host", "name": "h1"}, {"kind": "switch", "name": "tor1"}


def incident(cause, subject, severity="critical", since=110, until=140):
    """It is open in the epochs that end from `since` to `until`. The event is from 100 to 135."""
    return {"cause": cause, "subject": subject, "severity": severity, "span": (since, until)}


def scored(names, *incidents, faults=()):
    def standing(end):
        for number, each in enumerate(incidents):
            since, until = each["span"]
            if end >= since:
                status = "open" if end <= until else "resolved"
                later = each["then"] if end >= each.get("changes_at", 300) else {}
                last_blamed = min(end, until, each.get("blamed_until", 300))
                yield each | later | {"id": number, "status": status, "last_blamed": last_blamed}

    events = [
        Played(name, (Part(name, PLACE),), 100 * number, 100 * number + 35)
        for number, name in enumerate(names.split(), 1)
    ]
    epochs = range(70, 300, 5)
    said = [Said({"epoch_end": end, "faults": faults}, list(standing(end))) for end in epochs]
    return list(score(events, said))


@pytest.mark.parametrize("name", scenarios())
def test_a_row_names_only_acts_causes_places_and_rows_that_exist(name):
    row = Part(name, PLACE).scenario
    assert bool(row.do) != bool(row.together)
    assert set(row.together) <= scenarios().keys()
    for step in row.do:
        inspect.signature(ACTS[step.act]).bind("site", **step.on)
        assert "{" not in " ".join(map(str, step.on.values()))
    for finding in row.must + row.may:
        assert set(finding.causes) <= CAUSES.keys()
        assert "{" not in finding.subject
        assert row.outage or finding.alarm != "critical"


def test_one_lasting_incident_with_the_right_cause_and_subject_is_right():
    [result] = scored("one-percent", incident("loss", LINK))
    assert (result.mistakes, result.false_pages, result.missed) == ([], 0, 0)
    assert result.delays == [10]


@pytest.mark.parametrize(
    ("name", "incidents", "mistake", "false_pages", "missed"),
    [
        ("one-percent", [], "no incident", 0, 1),
        ("one-percent", [incident("mtu", LINK)], "wrong cause", 0, 0),
        ("one-percent", [incident("loss", LINK, "warning")], "not critical", 0, 1),
        ("one-percent", [incident("loss", LINK, until=120)], "ended while it lasted", 0, 0),
        ("one-percent", [incident("loss", CABLE_OF_HOST)], "no incident", 1, 1),
        ("one-percent", [incident("loss", LINK | {"both_ways": True})], "no incident", 0, 0),
        ("one-of-two-cables", [incident("loss", LINK | {"to_port": "swp3"})], "no incident", 0, 0),
        ("tor-dies", [incident("down", TOR), incident("black_hole", LINK)], "needless page", 0, 0),
        ("host-dies", [incident("down", HOST)], "not warning", 1, 0),
        ("spine-drained", [incident("loss", LINK, "warning")], "needless warning", 0, 0),
        ("spine-drained", [incident("loss", LINK, since=80, until=90)], "needless page", 1, 0),
        ("pod-deleted", [], "no fault says down", 0, 0),
    ],
)
def test_each_kind_of_mistake_is_counted(name, incidents, mistake, false_pages, missed):
    [result] = scored(name, *incidents)
    assert result.mistakes[0].startswith(mistake)
    assert (result.false_pages, result.missed) == (false_pages, missed)


def test_what_opens_no_incident_is_looked_for_among_the_faults():
    pod = {"cause": "down", "subject": {"kind": "address", "name": PLACE["pod"]}}
    assert scored("pod-deleted", faults=[pod])[0].mistakes == []


def test_an_incident_that_is_still_open_is_not_held_against_the_next_event():
    lingering = incident("loss", LINK, until=220) | {"blamed_until": 140}
    results = scored("one-percent spine-drained", lingering)
    assert results[0].left_open == 1
    assert [(result.mistakes, result.false_pages) for result in results] == [([], 0), ([], 0)]


@pytest.mark.parametrize(("moment", "spoilt"), [(140, 0), (210, 1)])
def test_an_incident_that_moves_to_a_healthy_place_is_a_false_page(moment, spoilt):
    moving = incident("loss", LINK, until=moment + 5)
    moving |= {"changes_at": moment, "then": {"subject": CABLE_OF_HOST}}
    results = scored("one-percent spine-drained", moving)
    assert (bool(results[spoilt].mistakes), results[spoilt].false_pages) == (True, 1)


def test_what_is_outside_may_have_any_name():
    wan = incident("loss", {"kind": "outside", "name": "10.0.100.2"}, "warning")
    assert scored("wan-loss", wan)[0].mistakes == []

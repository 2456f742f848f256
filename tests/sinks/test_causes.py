"""Every display follows the table of causes, and released lists gain no new kind."""

import json

import pytest
from click.testing import CliRunner

from dropvote.cli import cli
from dropvote.faults import CAUSES, Alarm, Cause, Kind
from dropvote.incidents import Policy, Tracker, faults_in
from dropvote.incidents.causes import sentence_of
from dropvote.kafka import topics
from sinks.search.query import parse_query
from sinks.status.cut_off import hosts_down
from sinks.web.incident_report import incident_report
from sinks.web.runbook import section_for
from tests.operator import site
from tests.support import read_topic, wait_for
from tests.support.schemas import validator
from tests.support.sink import (
    Publisher,
    Sink,
    fault,
    fetch,
    repaired,
    start_so_that_now_is_in,
    with_faults,
)

WHERE = {Kind.LINK: "agg1>tor2", Kind.FABRIC: "fabric", Kind.ADDRESS: "address 10.0.0.1"}


def report_of(entry):
    (incident,) = Tracker(Policy(open_after=1)).add(with_faults(0, entry))
    return incident_report(incident.to_json(), None, None)


@pytest.mark.parametrize(
    ("cause", "kind"), [(cause, kind) for cause in CAUSES for kind in CAUSES[cause].alarms]
)
def test_each_cause_has_steps_in_the_runbook_and_a_sentence_that_can_be_searched(cause, kind):
    entry = fault(cause, WHERE.get(kind, f"{kind} n1"))
    (found,) = faults_in(with_faults(0, entry))
    section = section_for(found)
    assert section.anchor.startswith(cause), f'docs/runbook.md needs a heading "### {cause}"'
    assert section.steps
    if kind is not Kind.FABRIC:
        names = [place.text for place in parse_query(f"[FIRING:1] {sentence_of(found)}").places]
        assert " -> ".join(names) == str(found.subject)
    if CAUSES[cause].alarms[kind] is not Alarm.NONE:
        report = report_of(entry)
        assert (sentence_of(found) in report["ticket"], bool(report["checks"])) == (True, True)


def test_a_new_cause_needs_only_its_row(monkeypatch):
    row = Cause("bit flips", "Bits are flipped in {}.", {Kind.SWITCH: Alarm.CRITICAL}, "loss")
    monkeypatch.setitem(CAUSES, "bit_flips", row)
    report = report_of(fault("bit_flips", "switch agg1"))
    assert report["ticket"].startswith("Switch agg1: bit flips\nBits are flipped in switch agg1.")
    assert (report["incident"]["severity"], report["incident"]["reason"]) == ("critical", "loss")


def test_the_hosts_behind_a_dead_switch_are_known_to_be_down():
    faults = fault("down", "switch tor7"), fault("down", "host web-1"), fault("loss", "switch tor8")
    incidents = Tracker(Policy(open_after=1)).add(with_faults(0, *faults))
    assert hosts_down(incidents, site.topology()) == {"db-1", "db-2", "web-1"}
    assert hosts_down(incidents, None) == {"web-1"}


def test_control_characters_reach_neither_a_ticket_nor_a_command_to_paste():
    name = "tor2\x1b[2J\r\nrm -rf"
    report = report_of(fault("loss", f"agg1>{name}", services={name: 1}))
    assert r"tor2\x1b[2J\r\nrm -rf" in report["ticket"]
    assert report["ticket"].replace("\n", "").isprintable()
    assert "\nrm" not in report["ticket"]
    assert report["maintenance_commands"] == []


def test_other_kinds_are_listed_only_when_asked_for(embedded_kafka, redis_server, spawn):
    start = start_so_that_now_is_in(6)
    lasting = [
        fault("filter", "switch tor1", port=22),
        fault("down", "host h7"),
        fault("mtu", "fabric"),
    ]
    rankings = [with_faults(n, fault("flap"), *lasting, start=start) for n in (0, 1)]
    ended = {"recoveries": [repaired("agg1>tor2")], "suspected": [fault("loss", "s>t")]}
    rankings += [with_faults(n, *lasting, start=start, **ended) for n in range(2, 6)]
    Publisher(embedded_kafka).send(*rankings)
    sink = Sink(spawn, embedded_kafka, redis_server.url, "--stale-after=1h")

    def kinds(**parameters):
        return [i["kind"] for i in sink.get("/api/incidents", **parameters)["incidents"]]

    assert wait_for(kinds) == ["switch", "link"]
    assert kinds(kind="all") == ["fabric", "switch", "host", "link"]
    assert kinds(kind="host,link", status="open") == ["host"]
    assert kinds(status="resolved") == kinds(status="resolved", since=start + 59) == ["link"]
    assert (kinds(since=start + 60), kinds(until=start - 1)) == (["switch"], [])
    for bad in ("status=closed", "kind=rack", "since=soon", "since=1h&until=2h"):
        assert fetch(f"{sink.url}/api/incidents?{bad}")[0] == 400
    assert sink.value("dropvote_incidents_open") == sink.get("/api/status")["open_incidents"] == 1
    assert [labels["kind"] for labels, _ in sink.series("dropvote_incident_impact_flows")] == [
        "switch"
    ]

    wait_for(
        lambda: redis_server.client.exists("dropvote:incidents", "dropvote:ranking:latest") == 2
    )
    announced = wait_for(lambda: read_topic(embedded_kafka.address, topics.INCIDENTS))
    top = ["top", "--redis", redis_server.url, "--stale-after=1h"]
    in_top = json.loads(CliRunner().invoke(cli, [*top, "--format=json"]).stdout)["incidents"]
    in_redis = json.loads(redis_server.client.get("dropvote:incidents"))
    for incident in (*map(json.loads, announced), *in_top, *in_redis):
        validator(topics.INCIDENTS).validate(incident)  # which allows no new kind or reason
    text = CliRunner().invoke(cli, top, env={"COLUMNS": "120"}).stdout
    in_order = [
        "2 open incidents",
        "It is port 22.",
        "#  Not the network",
        "host h7: it is down",
        "Suspected",
    ]
    places = [" ".join(text.split()).index(" ".join(words.split())) for words in in_order]
    assert places == sorted(places)

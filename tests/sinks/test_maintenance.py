import json
import time
from itertools import groupby

import pytest
from click.testing import CliRunner

from dropvote.cli import cli
from dropvote.incidents import Window, faults_in
from dropvote.incidents.maintenance import window_over
from dropvote.kafka import topics
from dropvote.redis.store import Store
from sinks.store import flows, hosts
from sinks.store import maintenance as windows
from sinks.store.rankings import DROPS
from tests.operator import site
from tests.support import read_topic, wait_for
from tests.support.schemas import validator
from tests.support.sink import Publisher, Sink, blame, ranking, start_so_that_now_is_in, verdict

GROUP = [{"from": "agg1", "to": "tor2"}, {"from": "agg1", "to": "tor3"}]


@pytest.mark.parametrize(
    ("windows", "blamed", "quiet"),
    [
        (["agg1 tor2"], blame(), True),
        (["TOR2 agg1"], blame(), True),
        (["agg1 tor2.example.net"], blame("agg1.example.net"), True),
        (["agg1.east tor2"], blame("agg1.west"), False),
        (["agg1 tor20"], blame(), False),
        (["10"], blame("10.0.0.1", "10.0.0.2"), False),
        (["tor2"], blame(), True),
        (["agg1"], "agg1", True),
        (["agg1 tor2"], "agg1", False),
        (["agg1 tor2"], blame(candidates=GROUP), False),
        (["agg1 tor2", "tor3"], blame(candidates=GROUP), True),
    ],
)
def test_a_window_covers_its_own_link_or_switch_and_no_other(windows, blamed, quiet):
    epoch = ranking(0, switches=[blamed]) if isinstance(blamed, str) else ranking(0, blamed)
    (suspect,) = faults_in(epoch)
    windows = [Window(tuple(names.split()), "", "", 0, 100) for names in windows]
    assert bool(window_over(suspect, 100, windows)) is quiet
    assert not window_over(suspect, 101, windows), "it was blamed after the end"


def maintenance(url, *arguments):
    return CliRunner().invoke(cli, ["maintenance", *arguments, "--redis", url])


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("start agg1 --reason x", "either --for or --until"),
        ("start agg1 --reason x --for 1h --until 2030-01-01", "either --for or --until"),
        ("start agg1 --for 1h", "--reason"),
        ("start agg1 --reason= --for 1h", "say why"),
        ("start agg1 --reason x --until 2h", "in the coming year"),
        ("start agg1 --reason x --for 400d", "in the coming year"),
        ("start --reason x --for 1h", "give a switch"),
        ("start a b c --reason x --for 1h", "give a switch"),
        ("start agg1 AGG1 --reason x --for 1h", "give a switch"),
        ("start agg1 --reason x --for 1h", "Check --redis and --fabric"),
        ("end agg1", "agg1 is not in maintenance"),
    ],
)
def test_a_window_that_would_not_do_what_is_meant_is_refused(words, cause, redis_server):
    result = maintenance(redis_server.url, *words.split())
    assert (result.exit_code > 0, cause in result.stderr) == (True, True), result.stderr
    assert not redis_server.client.dbsize()


@pytest.mark.parametrize(
    ("words", "accepted"),
    [
        ("agg6 TOR7.example.net", True),
        ("tor1 web-1", True),
        ("agg6 agg5", False),
        ("web-1 tor7", False),
        ("agg6 agg5 --force", True),
    ],
)
def test_two_devices_with_no_cable_between_them_are_no_link(words, accepted, redis_server):
    with Store(redis_server.url).client() as client:
        DROPS.set_latest(client, ranking(0), 60)
        hosts.write_devices(client, site.topology(), 60)
    result = maintenance(redis_server.url, "start", *words.split(), "--for=1h", "--reason=x")
    assert (result.exit_code == 0, "no cable between" in result.stderr) == (accepted, not accepted)


def test_a_service_is_no_device(redis_server):
    with Store(redis_server.url).client() as client, client.pipeline() as pipe:
        DROPS.set_latest(client, ranking(0), 60)
        stored = verdict(service="billing", path=["h1", "tor9", "h2"])
        flows.write(pipe, stored["epoch_start"], [stored], 60)
        pipe.execute()
    service, switch = (
        maintenance(redis_server.url, "start", name, "--for=1h", "--reason=x")
        for name in ("billing", "tor9")
    )
    assert (service.exit_code, switch.exit_code) == (1, 0)
    assert '"billing" is a service' in service.stderr


def test_a_link_in_maintenance_is_measured_and_marked_until_it_is_blamed_after_the_end(
    embedded_kafka, redis_server, spawn
):
    publisher, start = Publisher(embedded_kafka), start_so_that_now_is_in(5)
    publisher.send(*(ranking(n, blame(), blame("agg2", flows=5), start=start) for n in range(2)))
    sink = Sink(spawn, embedded_kafka, redis_server.url)
    wait_for(
        lambda: redis_server.client.exists("dropvote:incidents", "dropvote:ranking:latest") == 2
    )

    def quiet():
        series = sink.series("dropvote_incident_impact_flows")
        return [(labels["from"], "maintenance" in labels) for labels, _ in series]

    typo = maintenance(redis_server.url, "start", "agg1", "tor22", "--for=2h", "--reason=x")
    assert (typo.exit_code, "Did you mean tor2?" in typo.stderr) == (1, True)
    title = "tor2 (swp49) -> agg1 (swp2)"
    started = maintenance(redis_server.url, "start", title, "--for", "2h", "--reason", "new optic")
    assert "tor2 <-> agg1 is in maintenance until" in started.stdout
    assert "no longer pages: agg1 -> tor2" in started.stdout
    wait_for(lambda: quiet() == [("agg2", False), ("agg1", True)])
    (window,) = map(
        json.loads, maintenance(redis_server.url, "list", "--format=json").stdout.splitlines()
    )
    assert (window["reason"], round(window["end"] - window["start"])) == ("new optic", 7_200)
    assert sink.incidents()[1]["maintenance"] == window
    validator(topics.INCIDENTS).validate(sink.incidents()[1])

    redis_server.client.flushall()
    wait_for(lambda: "new optic" in maintenance(redis_server.url, "list").stdout)
    wait_for(lambda: redis_server.client.exists("dropvote:incidents"))
    wait_for(lambda: read_topic(embedded_kafka.address, topics.MAINTENANCE))
    sink.child.stop()
    redis_server.client.flushall()  # with no sink running to remember it
    sink = Sink(spawn, embedded_kafka, redis_server.url)
    assert wait_for(quiet) == [("agg2", False), ("agg1", True)]

    assert maintenance(redis_server.url, "end", "agg1", "tor2").exit_code == 0
    wait_for(lambda: not sink.series("dropvote_maintenance_end_timestamp_seconds"))
    redis_server.client.flushall()
    wait_for(lambda: redis_server.client.exists("dropvote:maintenance", "dropvote:incidents") == 2)
    assert ("agg1", True) in quiet()
    publisher.send(ranking(0, blame(), start=int(time.time())))
    wait_for(lambda: ("agg1", False) in quiet())

    def announced():
        records = map(json.loads, read_topic(embedded_kafka.address, topics.INCIDENTS))
        return [bool(r["maintenance"]) for r in records if r["link"]["from"] == "agg1"]

    wait_for(lambda: [quiet for quiet, _ in groupby(announced())] == [False, True, False])


def test_a_window_that_was_ended_or_started_again_is_not_undone_by_an_older_copy(redis_server):
    first = Window(("agg1",), "optic", "me", 100, 900)
    ended, again = first._replace(end=200), first._replace(start=300, end=400)
    with Store(redis_server.url).client() as client:
        for copy, stands in ((first, first), (ended, ended), (first, ended), (again, again)):
            windows.restore(client, [copy])
            assert windows.read(client) == [stands]

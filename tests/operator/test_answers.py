"""The API, `explain` and `top`."""

import itertools
import json
import os
import pty
import select
import subprocess
import time

import pytest

from dropvote.demo.embedded import free_port
from dropvote.lab.processes import dropvote_command, isolated_environment
from tests.support import run_dropvote, wait_for
from tests.support.sink import Publisher, Sink, blame, fetch, ranking, verdict


def five_tuple(flow):
    return "{src}:{sport} {dst}:{dport}".format(**flow)


def store_latest(redis_server, result):
    redis_server.client.set("dropvote:ranking:latest", json.dumps(result))


def test_the_api_gives_the_present_and_any_past_epoch(paper):
    sink, first = paper.sink, paper.rankings[0]
    assert sink.get("/api/ranking") == paper.rankings[-1]
    assert sink.get("/api/ranking", epoch=first["epoch_start"] + 7) == first
    assert [epoch["blamed"] for epoch in sink.get("/api/epochs", limit=4)["epochs"]] == [1, 1, 1, 0]
    status = sink.get("/api/status")
    assert (status["state"], status["hosts"], status["stale"]) == ("fault", 1_600, False)
    (incident,) = sink.incidents()
    assert (incident["link"]["from"], incident["link"]["to"]) == paper.link


@pytest.mark.parametrize(
    ("method", "path", "status"),
    [
        ("GET", "/api/flows", 400),
        ("GET", "/api/flows?q=h1&since=soon", 400),
        ("GET", "/api/flows?q=%ff%00&limit=-1", 400),
        ("GET", "/api/epochs?until=inf", 400),
        ("GET", "/api/ranking?epoch=5", 404),
        ("GET", "/api/latency-ranking", 404),
        ("GET", "/static/../api.py", 404),
        ("POST", "/api/ranking", 405),
        ("DELETE", "/api/incidents", 405),
    ],
)
def test_a_bad_request_gets_its_reason_as_json(paper, method, path, status):
    answer = fetch(paper.sink.url + path, method)
    assert answer[0] == status
    assert json.loads(answer[1])["error"]


def test_explain_names_the_link_and_the_path_of_a_connection(paper):
    question = ("explain", *five_tuple(paper.hit["flow"]).split(), "--redis", paper.redis_url)
    answer = json.loads(run_dropvote(*question, "--since", "1h", "--format", "json").stdout)
    (flow,) = answer["flows"]
    assert (
        paper.hit | {"cause": " -> ".join(paper.link), "fault_cause": "loss"}
    ).items() <= flow.items()
    text = run_dropvote(*question).stdout
    assert " > ".join(paper.hit["path"]) in text
    assert "1 retransmitting flow, 1 blamed on " + " -> ".join(paper.link) in text


def test_top_prints_once_into_a_pipe(paper):
    command = ("top", "--redis", paper.redis_url, "--stale-after", "1h")
    report = json.loads(run_dropvote(*command, "--format", "json").stdout)
    assert paper.rankings[-1].items() <= report.items()
    assert (report["state"], len(report["incidents"])) == ("fault", 1)
    slow = json.loads(run_dropvote(*command, "--latency", "--format", "json").stdout)
    assert (slow["type"], slow["links"]) == ("latency_ranking", [])


def test_top_with_no_redis_or_no_ranking_fails_in_one_line(redis_server):
    closed = f"redis://:hunter2@127.0.0.1:{free_port()}"
    for url, cause in ((closed, "Start Redis"), (redis_server.url, "no ranking yet")):
        result = run_dropvote("top", env={"DROPVOTE_REDIS": url})
        (line,) = result.stderr.splitlines()
        assert (result.returncode, result.stdout) == (1, "")
        assert cause in line
        assert "hunter2" not in line


def test_top_on_a_terminal_follows_and_never_shows_a_dead_pipeline_as_healthy(redis_server):
    store_latest(redis_server, {**ranking(0, blame()), "blamed": []})
    ours, theirs = pty.openpty()
    command = dropvote_command("top", "--redis", redis_server.url)
    environment = {**isolated_environment(), "TERM": "xterm", "COLUMNS": "160", "LINES": "40"}
    screen = bytearray()

    def shows(text):
        while select.select([ours], [], [], 0)[0]:
            screen.extend(os.read(ours, 65_536))
        return text.encode() in screen

    with subprocess.Popen(command, stdout=theirs, env=environment) as top:
        try:
            wait_for(lambda: shows("Pipeline stale"))
            assert not shows("Nothing is blamed")
            store_latest(redis_server, ranking(0, blame("[red]a\x1b[9C"), start=int(time.time())))
            wait_for(lambda: shows(r"[red]a\x1b[9C"))
            assert not shows("\x1b[9C")
            redis_server.stop()
            wait_for(lambda: shows("Start Redis"))
        finally:
            top.terminate()
    os.close(ours)
    os.close(theirs)
    assert top.returncode == 0


def test_names_stay_text_and_series_stay_bounded(embedded_kafka, redis_server, spawn):
    name = 'a"} 1\nforged_metric 1\\'
    many = [blame(f"agg{n}", flows=5) for n in range(1_000)]
    publisher = Publisher(embedded_kafka)
    publisher.send(*(ranking(n, blame(name), blame(name), *many) for n in (0, 1)))
    publisher.send(verdict(host=name))
    sink = Sink(spawn, embedded_kafka, redis_server.url)
    wait_for(lambda: sink.value("dropvote_incidents_open") == 1_001)
    assert sink.value("dropvote_link_blamed", **{"from": name}) == 1
    assert not sink.series("forged_metric")
    assert len(fetch(sink.url + "/metrics")[1].splitlines()) < 1_800
    assert "\nforged_metric" not in sink.child.log
    wait_for(lambda: sink.get("/api/flows", host=name)["flows"])
    assert "\nforged" not in run_dropvote("explain", "10.0.9.7", "--redis", redis_server.url).stdout


def test_silent_agents_are_counted_and_named(embedded_kafka, redis_server, spawn):
    publisher, start = Publisher(embedded_kafka), int(time.time())
    sink = Sink(spawn, embedded_kafka, redis_server.url, "--stale-after", "1h")
    for number, hosts in enumerate((3, 2)):
        epoch = {"epoch_start": start + number, "epoch_end": start + number + 1}
        publisher.send(ranking(0, hosts=hosts, **epoch))
    turns = itertools.count()

    def only_h3_is_silent():
        # Now and then h3 beats again, in case the sink was not yet listening the first time.
        hosts = ["h1", "h2"] if next(turns) % 100 else ["h1", "h2", "h3"]
        publisher.send(*({"type": "heartbeat", "host": host} for host in hosts))
        return sink.series("dropvote_host_silent") == [({"host": "h3"}, 1)]

    wait_for(only_h3_is_silent)
    status = sink.get("/api/status")
    assert (status["state"], status["hosts"], status["expected_hosts"]) == ("partial", 2, 3)

"""A running sink with a history: through a kill, an empty Redis and a full disk."""

import csv
import io
import os
import subprocess
from contextlib import suppress

import orjson
import pytest

from sinks.history.reader import History
from tests.support import run_dropvote, wait_for
from tests.support.history import stored_verdicts
from tests.support.sink import (
    Publisher,
    Sink,
    blame,
    fetch,
    ranking,
    start_so_that_now_is_in,
    verdict,
)


def epochs(numbers, start):
    for n in numbers:
        period = {"epoch_start": start + 30 * n, "epoch_end": start + 30 * n + 30}
        yield from (verdict(sport=sport, service="storage") | period for sport in range(20))
        yield ranking(n, blame(flows=20), start=start)


def wait_until_stored(directory, verdicts):
    wait_for((directory / "history.json").exists)
    wait_for(lambda: len(stored_verdicts(History.open(directory))) == verdicts, interval=0.5)


def test_search_and_report_outlast_a_kill_and_redis(embedded_kafka, redis_server, spawn, tmp_path):
    start, history = start_so_that_now_is_in(6), tmp_path / "history"
    publisher = Publisher(embedded_kafka)
    sink = Sink(spawn, embedded_kafka, redis_server.url, "--history", history)
    publisher.send(*epochs(range(3), start))
    wait_until_stored(history, 60)
    publisher.send(*epochs(range(2, 6), start))
    publisher.send(b"{", topic="dropvote.verdicts")
    publisher.send(b'{"v": 1}', topic="dropvote.incidents")
    sink.child.kill()
    redis_server.client.flushall()
    options = ("--history", history, "--flow-retention", "1s")
    sink = Sink(spawn, embedded_kafka, redis_server.url, *options)
    wait_until_stored(history, 120)
    wait_for(lambda: not redis_server.client.keys("dropvote:flows:1*"), what="Redis's to expire")
    wait_for(lambda: sink.get("/api/report")["totals"]["flows"] == 120, what="the last faults")

    answer = sink.get("/api/flows", q="h1", limit=500)
    assert (answer["outcome"], len(answer["flows"])) == ("fault", 120)
    status = sink.get("/api/status")["history"]
    assert (status["verdicts_since"], status["error"]) == (start, None)
    wait_for(lambda: sink.get("/api/status")["flows_since"] == start)
    redis = ("--redis", redis_server.url)  # which says where the history is
    explained = run_dropvote("explain", "storage", *redis, "--format", "json", check=True)
    assert orjson.loads(explained.stdout)["reasons"] == {"fault": 120}
    report = run_dropvote("report", "--since", "1h", *redis, "--format", "csv", check=True)
    rows = {row["section"]: row for row in csv.DictReader(io.StringIO(report.stdout))}
    assert (rows["worst_links"]["place"], rows["worst_links"]["incidents"]) == ("agg1 -> tor2", "1")
    assert (rows["services"]["name"], rows["services"]["flows"]) == ("storage", "120")
    assert fetch(sink.url + "/api/report", since="soon")[0] == 400


@pytest.fixture
def small_disk(tmp_path):
    if os.geteuid() != 0:
        pytest.skip("needs root, to mount a small disk")
    (disk := tmp_path / "disk").mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=2m", "tmpfs", disk], check=True)
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


def test_a_full_disk_stops_no_alert_and_loses_nothing(
    small_disk, embedded_kafka, redis_server, spawn
):
    start, history = start_so_that_now_is_in(4), small_disk / "history"
    publisher = Publisher(embedded_kafka)
    sink = Sink(spawn, embedded_kafka, redis_server.url, "--history", history)
    publisher.send(*epochs([0], start))
    wait_until_stored(history, 20)
    with suppress(OSError), (small_disk / "ballast").open("wb", buffering=0) as ballast:
        for _ in range(1024):
            ballast.write(bytes(4096))
    publisher.send(*epochs([1, 2], start))
    error = wait_for(lambda: sink.get("/api/status")["history"]["error"], what="the failure")
    assert "No space left on device" in error
    publisher.send(*epochs([3], start))
    wait_for(lambda: sink.value("dropvote_incidents_open") == 1, what="the alert")
    wait_for(lambda: sink.get("/api/flows", q="h1")["reasons"] == {"fault": 80}, what="the flows")
    assert sink.value("dropvote_sink_check_ok", check="history") == 0
    assert fetch(sink.url + "/readyz")[0] == 200
    assert len(stored_verdicts(History.open(history))) == 20
    (small_disk / "ballast").unlink()
    wait_until_stored(history, 80)
    wait_for(lambda: sink.value("dropvote_sink_check_ok", check="history") == 1)

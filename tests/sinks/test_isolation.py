"""What must not blind a sink: epochs from the future, missing rights, another fabric."""

import json
import re
import time

import pytest

from dropvote.demo.embedded import free_port
from dropvote.incidents import Policy, Tracker
from dropvote.kafka import topics
from dropvote.redis.store import Store
from sinks.ingest.follower import Record
from sinks.records import is_from_the_future
from sinks.status.freshness import Vitals
from sinks.store import checkpoint, flows
from sinks.store.rankings import DROPS
from tests.support import read_topic, run_dropvote, wait_for
from tests.support.sink import (
    START,
    Publisher,
    Sink,
    blame,
    fetch,
    ranking,
    start_so_that_now_is_in,
    verdict,
)


def test_an_epoch_is_from_the_future_by_the_clock_or_by_its_publication():
    assert not is_from_the_future({"epoch_start": time.time() + 200}, 300)
    assert is_from_the_future({"epoch_start": time.time() + 400}, 300, time.time() + 400)
    assert is_from_the_future(ranking(11), 300, published=START)
    Record("", 0, 0, START, b"", b"").check_not_from_the_future(ranking(10), 300)


def test_a_sink_that_holds_future_epochs_recovers_and_takes_no_more(
    embedded_kafka, redis_server, spawn
):
    start, tracker = start_so_that_now_is_in(10), Tracker(Policy())
    held = [ranking(n, blame("agg7"), start=start) for n in range(2)]
    held += [ranking(n, hosts=1, start=start) for n in range(60, 120)]
    with Store(redis_server.url).client() as client:
        for one in held:
            tracker.add(one)
            DROPS.add(client, one, 86_400)
        DROPS.set_latest(client, held[-1], 86_400)
        saved = checkpoint.Checkpoint({}, held[-1], time.time(), None, tracker.to_json(), [])
        checkpoint.save(client, saved, tracker.incidents, Vitals())

    publisher, sink = Publisher(embedded_kafka), Sink(spawn, embedded_kafka, redis_server.url)
    true = [ranking(n, blame(), start=start) for n in (8, 9)]
    publisher.send(held[2], verdict(epoch_start=start + 1_800), *true, held[3])
    wait_for(lambda: sink.value("dropvote_sink_rejected_records_total", topic=topics.RANKINGS) == 2)
    wait_for(lambda: sink.value("dropvote_sink_rejected_records_total", topic=topics.VERDICTS) == 1)
    sink.wait_until_shown(true[-1])
    assert [(i["title"], i["status"]) for i in sink.incidents()] == [
        ("agg1 -> tor2", "open"),
        ("agg7 -> tor2", "open"),
    ]
    wait_for(lambda: DROPS.read(client) == true[-1])
    assert len(sink.get("/api/epochs")["epochs"]) == 4
    assert "--max-skew" in sink.child.log


def test_a_missing_right_is_named_and_the_sink_goes_on_once_it_is_granted(
    apache_kafka, redis_server, spawn
):
    publisher, listen = Publisher(apache_kafka), f"127.0.0.1:{free_port()}"
    publisher.send(ranking(0, blame()), ranking(1, blame()), verdict())
    apache_kafka.allow("Describe", topics.RANKINGS, topics.LATENCY_RANKINGS)
    options = ("--redis", redis_server.url, "--listen", listen)
    sink = Sink.starting(spawn("sink", *options, env=apache_kafka.limited.environment), listen)

    def missing():
        series = sink.series("dropvote_sink_missing_right")
        return {re.sub(r"on the topic dropvote\.", "", labels["right"]) for labels, _ in series}

    sink.child.wait_for_log("Kafka denies this user Read on the topic dropvote.rankings")
    reads = {"Read rankings", "Read latency-rankings", "Read verdicts", "Read heartbeats"}
    assert missing() == {*reads, "Write incidents"}
    assert json.loads(fetch(sink.url + "/readyz")[1])["kafka"] is False

    apache_kafka.allow("Read", topics.RANKINGS)
    apache_kafka.allow("Write", topics.INCIDENTS)
    wait_for(lambda: sink.value("dropvote_incidents_open") == 1, what="the fault to page")
    wait_for(lambda: "Create incidents" in missing())

    apache_kafka.allow("Read", topics.LATENCY_RANKINGS, topics.VERDICTS, topics.HEARTBEATS)
    apache_kafka.allow("Create", topics.INCIDENTS)
    wait_for(lambda: sink.get("/readyz") and read_topic(apache_kafka.address, topics.INCIDENTS))
    wait_for(lambda: redis_server.client.exists(f"dropvote:flows:{START}"))

    apache_kafka.revoke("Read", topics.RANKINGS, "topic")
    wait_for(lambda: missing() == {"Read rankings"})
    publisher.send(ranking(2, blame()))
    apache_kafka.allow("Read", topics.RANKINGS)
    sink.wait_until_shown(ranking(2, blame()))
    wait_for(lambda: len(sink.get("/api/epochs")["epochs"]) == 3 and sink.get("/readyz"))


@pytest.mark.parametrize(
    ("options", "env", "device"),
    [
        ((), {}, "agg1"),
        (("--fabric", "staging"), {}, "agg2"),
        ((), {"DROPVOTE_FABRIC": "staging"}, "agg2"),
        (("--fabric", "nowhere"), {}, None),
    ],
)
def test_top_and_explain_read_one_fabric_alone(redis_server, options, env, device):
    for fabric, own in ((None, "agg1"), ("staging", "agg2")):
        with Store(redis_server.url, fabric).client() as client:
            DROPS.add(client, ranking(0, blame(own, flows=1)), 600)
            DROPS.set_latest(client, ranking(0, blame(own, flows=1)), 600)
            flows.write(client, START, [verdict(host=own)], 600)
    options = ("--redis", redis_server.url, "--format", "json", *options)
    top = run_dropvote("top", *options, env=env)
    answer = json.loads(run_dropvote("explain", "10.0.9.7", *options, env=env).stdout)
    if device:
        assert [entry["from"] for entry in json.loads(top.stdout)["blamed"]] == [device]
        assert [flow["host"] for flow in answer["flows"]] == [device]
    else:
        assert (top.returncode, answer["outcome"]) == (1, "inconclusive")
        assert 'no ranking of the fabric "nowhere"' in top.stderr


def test_two_fabrics_share_a_kafka_and_a_redis(embedded_kafka, redis_server, spawn):
    sinks = {}
    for fabric, device in ((None, "agg1"), ("staging", "agg2")):
        results = [ranking(0, blame(device)), ranking(1, blame(device)), verdict(host=device)]
        Publisher(embedded_kafka, fabric).send(*results)
        options = ("--fabric", fabric) if fabric else ()
        sinks[fabric] = sink = Sink(spawn, embedded_kafka, redis_server.url, *options)
        assert [i["link"]["from"] for i in wait_for(sink.incidents)] == [device]

    def keys(prefix):
        return {key.partition(b":")[2] for key in redis_server.client.keys(f"{prefix}:*")}

    wait_for(lambda: {b"incidents", b"flows:epochs", b"ranking:latest"} <= keys("dropvote-staging"))
    wait_for(lambda: keys("dropvote") == keys("dropvote-staging"))
    assert [f["host"] for f in sinks["staging"].get("/api/flows", q="10.0.9.7")["flows"]] == [
        "agg2"
    ]
    (announced,) = wait_for(
        lambda: read_topic(embedded_kafka.address, "dropvote-staging.incidents")
    )
    assert b"agg2" in announced

    samples = fetch(sinks["staging"].url + "/metrics")[1].splitlines()
    assert all(line.startswith("#") or 'fabric="staging"' in line for line in samples)
    assert "fabric=" not in fetch(sinks[None].url + "/metrics")[1]

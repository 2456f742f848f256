"""From the first release to this one, while its producers go on."""

from functools import partial

from dropvote.codec import decode_record
from dropvote.kafka import topics
from dropvote.kafka.broker import connect
from tests.support import read_topic, release, wait_for
from tests.support.sink import Sink
from tests.support.streaming import analyze, assert_published, metric, records

FIRST_RELEASE = "9bd1839"


def stored_flows(sink, host, until):
    found = sink.get("/api/flows", host=host, since="1h", limit=1000)["flows"]
    fields = ("epoch_start", "flow", "link", "path", "retransmissions")
    return [[flow[field] for field in fields] for flow in found if flow["epoch_start"] < until]


def test_an_upgrade_in_mid_epoch_keeps_that_epoch_the_incidents_the_history_and_the_flows(
    apache_kafka, redis_server, spawn, tmp_path
):
    address, topology = apache_kafka.address, tmp_path / "topology.json"
    spawn_old = partial(spawn, env=release.unpack(FIRST_RELEASE, tmp_path / "old"))
    options = ("--topology", topology, "--epoch", 3)
    feed = spawn_old("feed", "--broker", address, "--epoch", 3, "--topology-out", topology)
    feed.wait_for_log("Published")
    stream = spawn_old("stream", "--broker", address, *options)
    sink = Sink(spawn_old, apache_kafka, redis_server.url)
    stream.wait_for_log("ready")
    assert topics.SAMPLES not in connect(apache_kafka.settings).list_topics(timeout=10).topics

    wait_for(sink.incidents, 90, "an incident")
    assert metric(stream, "open_epochs") > 0
    assert stream.stop() == 0
    history = records(address, topics.RANKINGS)
    sink.wait_until_shown(history[-1])
    upgrade = history[-1]["epoch_end"]
    verdicts = [v for v in records(address, topics.VERDICTS) if v["epoch_start"] < upgrade]
    host = verdicts[-1]["host"]
    of_host = sum(verdict["host"] == host for verdict in verdicts)
    wait_for(lambda: len(stored_flows(sink, host, upgrade)) >= of_host, what="the stored flows")
    flows = stored_flows(sink, host, upgrade)
    incidents = {(each["id"], each["start"], each["status"]) for each in sink.incidents()}
    assert sink.child.stop() == 0

    stream = spawn("stream", "--broker", address, *options)
    sink = Sink(spawn, apache_kafka, redis_server.url)
    stream.wait_for_log("Ranked epoch")
    assert feed.stop() == 0
    values = [value for topic in topics.INPUTS for value in read_topic(address, topic)]
    events = [e for value in values for e in decode_record(value)[0] if e.ts >= upgrade]
    rankings = assert_published(address, analyze(tmp_path, events, *options), since=upgrade)
    assert rankings[0]["epoch_start"] == upgrade

    sink.wait_until_shown(rankings[-1])
    assert incidents <= {(each["id"], each["start"], each["status"]) for each in sink.incidents()}
    assert [sink.get("/api/ranking", epoch=old["epoch_start"]) for old in history] == history
    assert stored_flows(sink, host, upgrade) == flows

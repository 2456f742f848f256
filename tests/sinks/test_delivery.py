"""Kafka to Redis and to metrics, through outages and restarts, on real servers."""

import json
import signal

import pytest

from dropvote.demo.embedded import free_port, start_redis
from dropvote.kafka import topics
from tests.support import read_topic, wait_for
from tests.support.sink import START, Publisher, Sink, blame, fetch, ranking, verdict


def stored(redis_server, key):
    return json.loads(redis_server.client.get(key) or "null")


def wait_until_stored(redis_server, result, key="latest"):
    wait_for(lambda: stored(redis_server, f"dropvote:ranking:{key}") == result, what="Redis")


def history(redis_server):
    epochs = redis_server.client.zrange("dropvote:ranking:epochs", 0, -1)
    starts = [json.loads(epoch)["epoch_start"] for epoch in epochs]
    return [stored(redis_server, f"dropvote:ranking:{start}") for start in starts]


def announced(broker):
    return [json.loads(value)["status"] for value in read_topic(broker.address, topics.INCIDENTS)]


def test_a_ranking_reaches_redis_and_metrics_and_a_recovered_link_disappears(
    broker, redis_server, spawn
):
    sink = Sink(spawn, broker, redis_server.url)  # before the stream has made its topics
    assert sink.value("dropvote_ranking_stale") == 1
    publisher = Publisher(broker)
    bad = ranking(0, blame(services={"web": 40}))
    publisher.send(bad)
    wait_until_stored(redis_server, bad)
    sink.wait_until_shown(bad)
    link = {"from": "agg1", "to": "tor2"}
    assert sink.series("dropvote_link_votes") == [(link, 10)]
    assert sink.series("dropvote_link_blamed") == [(link, 1)]
    assert sink.series("dropvote_link_service_flows") == [({**link, "service": "web"}, 40)]
    assert 0 < redis_server.client.ttl(f"dropvote:ranking:{START}") <= 7 * 86_400

    publisher.send(ranking(1))
    sink.wait_until_shown(ranking(1))
    assert "agg1" not in fetch(sink.url + "/metrics")[1]
    assert sink.child.stop() == 0
    assert "Traceback" not in sink.child.log


def test_the_demos_servers_do_and_a_restarted_sink_resumes(embedded_kafka, spawn, tmp_path):
    port = free_port()
    with start_redis(port, tmp_path):
        publisher = Publisher(embedded_kafka)
        for number in range(2):
            sink = Sink(spawn, embedded_kafka, f"redis://127.0.0.1:{port}")
            publisher.send(ranking(2 * number, blame()), ranking(2 * number + 1, blame()))
            publisher.send(verdict(2 * number))
            sink.wait_until_shown(ranking(2 * number + 1, blame()))
            wait_for(lambda s=sink, n=number: len(s.get("/api/flows", q="h1")["flows"]) == n + 1)
            wait_for(lambda s=sink, n=number: len(s.get("/api/epochs")["epochs"]) == 2 * n + 2)
            assert [incident["epochs"] for incident in sink.incidents()] == [2 * number + 2]
            sink.child.stop()
    assert announced(embedded_kafka) == ["open"]


def test_disorder_repeats_and_poison_leave_the_last_version_of_the_newest_epoch(
    apache_kafka, redis_server, spawn
):
    publisher = Publisher(apache_kafka)
    newest, corrected = ranking(5), ranking(5, blame())
    publisher.send(ranking(3), newest, newest, corrected)
    poison = [b"", b"\xff{", b"[]", b'{"v":1}', json.dumps(ranking(6, links=[{"from": 1}]))]
    poison.append(json.dumps(ranking(0, start=4_000_000_020)))
    publisher.send(*poison, topic=topics.RANKINGS)
    publisher.send(b'{"v":1,"flow":7}', topic=topics.VERDICTS)
    publisher.send(ranking(4), ranking(3))

    sink = Sink(spawn, apache_kafka, redis_server.url)
    wait_for(lambda: history(redis_server) == [ranking(3), ranking(4), corrected])
    assert stored(redis_server, "dropvote:ranking:latest") == sink.get("/api/ranking") == corrected
    rejected = "dropvote_sink_rejected_records_total"
    assert sink.value(rejected, topic=topics.RANKINGS) == len(poison)
    wait_for(lambda: sink.value(rejected, topic=topics.VERDICTS) == 1)


def test_nothing_is_lost_while_redis_is_away_or_when_it_comes_back_empty(
    apache_kafka, redis_server, spawn
):
    publisher = Publisher(apache_kafka)
    sink = Sink(spawn, apache_kafka, redis_server.url)
    epochs = [ranking(number, blame()) for number in range(4)]
    publisher.send(epochs[0], verdict(0))
    wait_until_stored(redis_server, epochs[0])

    redis_server.stop()
    publisher.send(*epochs[1:], *(verdict(number) for number in range(1, 4)))
    sink.wait_until_shown(epochs[-1])
    assert sink.value("dropvote_incidents_open") == 1, "a fault must page with Redis down"
    wait_for(lambda: sink.value("dropvote_sink_lag_records", topic=topics.RANKINGS) == 3)
    wait_for(lambda: fetch(sink.url + "/readyz")[0] == 503)
    assert fetch(sink.url + "/healthz")[0] == 200
    assert fetch(sink.url + "/api/flows", q="h1")[0] == 503

    def all_is_there():
        return (
            history(redis_server) == epochs
            and len((sink.get("/api/flows", q="h1") or {}).get("flows", ())) == 4
            and stored(redis_server, "dropvote:incidents") == sink.incidents()
            and sink.get("/readyz")
        )

    redis_server.start()
    wait_for(all_is_there)
    redis_server.client.flushall()
    wait_for(all_is_there)
    wait_for(lambda: sink.value("dropvote_sink_lag_records", topic=topics.RANKINGS) == 0)
    assert announced(apache_kafka) == ["open"]


def test_a_killed_sink_resumes_with_the_same_incident(apache_kafka, redis_server, spawn):
    publisher = Publisher(apache_kafka)
    publisher.send(ranking(0, blame()), ranking(1, blame()))
    sink = Sink(spawn, apache_kafka, redis_server.url)
    (before,) = wait_for(lambda: stored(redis_server, "dropvote:incidents"))
    wait_until_stored(redis_server, ranking(1, blame()))
    sink.child.kill()
    redis_server.client.delete(f"dropvote:ranking:{START}")

    publisher.send(ranking(1, blame()), ranking(2, blame()), *map(ranking, range(3, 7)))
    sink = Sink(spawn, apache_kafka, redis_server.url)
    wait_until_stored(redis_server, ranking(6))
    assert history(redis_server)[0] is None, "it read the topic again from the start"
    (after,) = wait_for(sink.incidents)
    assert (after["id"], after["start"], after["end"]) == (before["id"], START, START + 90)
    assert (after["status"], after["flows"]) == ("resolved", 180)
    wait_for(lambda: announced(apache_kafka) == ["open", "resolved"])


def test_a_topic_that_was_made_again_is_read_from_its_start(apache_kafka, redis_server, spawn):
    Publisher(apache_kafka).send(ranking(0), ranking(1))
    sink = Sink(spawn, apache_kafka, redis_server.url)
    wait_until_stored(redis_server, ranking(1))
    sink.child.stop()
    apache_kafka.empty()
    Publisher(apache_kafka).send(*map(ranking, range(2, 6)))
    Sink(spawn, apache_kafka, redis_server.url).wait_until_shown(ranking(5))
    wait_for(lambda: history(redis_server) == list(map(ranking, range(6))))


@pytest.mark.soak
def test_it_rides_out_a_broker_restart_over_sasl_and_tls(apache_kafka, redis_server, spawn):
    publisher = Publisher(apache_kafka)

    def spawn_securely(*arguments):
        return spawn(*arguments, env=apache_kafka.secure.environment)

    sink = Sink(spawn_securely, apache_kafka.secure, redis_server.url)
    publisher.send(ranking(0, blame()))
    wait_until_stored(redis_server, ranking(0, blame()))
    apache_kafka.stop()
    wait_for(lambda: sink.value("dropvote_sink_check_ok", check="kafka") == 0)
    apache_kafka.start()
    publisher.send(ranking(1, blame()))
    wait_until_stored(redis_server, ranking(1, blame()))
    wait_for(lambda: announced(apache_kafka) == ["open"] and sink.get("/readyz"))
    assert apache_kafka.secure.password not in sink.child.log


@pytest.mark.soak
def test_two_sinks_share_a_redis_that_fills_up_and_then_hangs(apache_kafka, redis_server, spawn):
    publisher = Publisher(apache_kafka)
    sinks = [Sink(spawn, apache_kafka, redis_server.url) for _ in range(2)]
    epochs = [ranking(number, blame()) for number in range(60)]

    def publish_while_redis_fails(some):
        publisher.send(*some)
        for sink in sinks:
            sink.wait_until_shown(some[-1])
            wait_for(lambda sink=sink: sink.value("dropvote_sink_check_ok", check="redis") == 0)

    for epoch in epochs[:40]:
        publisher.send(epoch)
    redis_server.client.config_set("maxmemory", 1)
    publish_while_redis_fails(epochs[40:50])
    redis_server.client.config_set("maxmemory", 0)
    wait_for(lambda: all(sink.get("/readyz") for sink in sinks))
    redis_server.server.process.send_signal(signal.SIGSTOP)
    try:
        publish_while_redis_fails(epochs[50:])
    finally:
        redis_server.server.process.send_signal(signal.SIGCONT)
    wait_for(lambda: history(redis_server) == epochs)
    wait_for(lambda: stored(redis_server, "dropvote:incidents")[0]["epochs"] == 60)
    assert sinks[0].incidents() == sinks[1].incidents()


def test_latency_never_mixes_with_drops_and_ends_with_the_slow_flows(
    embedded_kafka, redis_server, spawn
):
    slow = ranking(0, blame("core1", "agg3"), type="latency_ranking")
    publisher = Publisher(embedded_kafka)
    publisher.send(ranking(0), slow, {**slow, "epoch_start": START - 30, "epoch_end": START})
    sink = Sink(spawn, embedded_kafka, redis_server.url)
    wait_for(lambda: sink.get("/api/latency-ranking") == slow)
    wait_for(lambda: stored(redis_server, "dropvote:latency-ranking:latest") == slow)
    assert sink.series("dropvote_latency_link_blamed") == [({"from": "core1", "to": "agg3"}, 1)]
    assert not sink.series("dropvote_link_votes")
    assert not sink.incidents()

    publisher.send(ranking(1), ranking(2))
    sink.wait_until_shown(ranking(2))
    assert not sink.series("dropvote_latency_link_votes")
    wait_for(lambda: sink.get("/api/latency-ranking", epoch=START) == slow)

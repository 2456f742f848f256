"""The delivery promise on Apache Kafka, with 8 partitions, 2 workers and things going wrong."""

import time

import orjson
import pytest

from dropvote.demo.embedded import free_port
from streams.layout import PARTIALS
from tests.support import wait_for
from tests.support.pipeline import Fleet, Pipeline, frozen
from tests.support.streaming import get, metric, total


@pytest.fixture
def pipeline(apache_kafka, redis_server, spawn, tmp_path):
    return Pipeline(apache_kafka, spawn, tmp_path)


def test_workers_that_die_join_and_leave_and_a_redis_restart_lose_nothing(
    pipeline, redis_server, spawn
):
    sink = ("--redis", redis_server.url, "--listen", free_port())
    spawn("sink", *sink, env=pipeline.environment)
    pipeline.start_workers(2)
    with Fleet(pipeline.kafka.settings) as fleet:
        wait_for(lambda: redis_server.client.get("dropvote:ranking:latest"), 90)
        assert metric(pipeline.ranker(), "open_epochs") > 0
        pipeline.kill(pipeline.ranker())
        redis_server.stop()
        pipeline.join_and_leave()
        redis_server.start()
    rankings = pipeline.assert_equal_to_analyze(fleet)
    assert total(rankings, "late_events") == total(rankings, "skewed_events") == 0

    def stored(name):
        return orjson.loads(redis_server.client.get(f"dropvote:ranking:{name}") or b"null")

    wait_for(lambda: [stored(r["epoch_start"]) for r in rankings] == rankings, 60, "Redis")
    assert stored("latest") == max(rankings, key=lambda ranking: ranking["epoch_start"])


def test_a_backlog_and_a_broker_restart_over_sasl_and_tls_lose_nothing(pipeline):
    secure = pipeline.kafka.secure
    pipeline.environment = secure.environment
    fleet = Fleet(secure.settings)
    fleet.write_backlog([*range(-3600, -3590), *range(-10, 0)])
    with fleet:
        pipeline.start_workers(2)
        pipeline.wait_for_a_ranking()
        pipeline.kafka.stop()
        for worker in pipeline.workers:
            wait_for(lambda worker=worker: get(worker, "/readyz")[0] == 503)
            assert get(worker, "/healthz")[0] == 200
        pipeline.kafka.start()
    rankings = pipeline.assert_equal_to_analyze(fleet)
    assert total(rankings, "late_events") == total(rankings, "skewed_events") == 0
    assert not any(secure.password in worker.log for worker in pipeline.workers)


@pytest.mark.soak
@pytest.mark.timeout(600)
def test_one_broker_of_three_may_freeze_or_die(kafka_cluster, spawn, tmp_path):
    pipeline = Pipeline(kafka_cluster, spawn, tmp_path)
    pipeline.start_workers(2)
    with Fleet(kafka_cluster.settings) as fleet:
        pipeline.wait_for_a_ranking()
        with frozen(kafka_cluster.leader_of(PARTIALS).server):
            pipeline.wait_for_a_ranking(ending_after=time.time())
        kafka_cluster.start().leader_of(PARTIALS).kill()
        pipeline.wait_for_a_ranking(ending_after=time.time())
    pipeline.assert_equal_to_analyze(fleet)

"""Kafka as it is sold: with topics' settings that it refuses, and logins through OIDC."""

import time
from contextlib import closing

import pytest
from confluent_kafka.admin import ConfigResource

from dropvote.errors import UserError
from dropvote.kafka import topics
from dropvote.kafka.broker import connect
from dropvote.kafka.oidc import Provider, Tokens
from dropvote.kafka.settings import KafkaSettings
from streams.layout import WINDOWS, create_topics
from tests.support import read_topic, run_dropvote, wait_for
from tests.support.oidc import CLIENT, SCOPE, SECRET, TokenEndpoint
from tests.support.stages import beats, traced
from tests.support.streaming import write_events

PAST = 1_790_000_010


def settings_of_a_changelog(broker, fabric):
    kafka = KafkaSettings(broker.address, fabric=fabric)
    admin = connect(kafka)
    create_topics(admin, kafka, 1)
    (described,) = admin.describe_configs([ConfigResource("topic", kafka.scoped(WINDOWS))]).values()
    return {name: entry.value for name, entry in described.result().items()}


def test_only_the_settings_that_kafka_refuses_are_left_out(apache_kafka, caplog):
    bounded = settings_of_a_changelog(apache_kafka, "bounded")
    assert (bounded["cleanup.policy"], bounded["segment.bytes"]) == ("compact", str(64 << 20))
    assert f"refuses our segment.ms, so {WINDOWS.replace('.', '-bounded.', 1)} has" in caplog.text
    assert settings_of_a_changelog(apache_kafka, "fixed")["cleanup.policy"] == "compact"
    assert "refuses our message.timestamp.type" in caplog.text
    with pytest.raises(UserError, match=r"This plan has no compaction\. Create it yourself"):
        settings_of_a_changelog(apache_kafka, "uncompacted")


@pytest.fixture
def endpoint(apache_kafka, tmp_path):
    with closing(TokenEndpoint(tmp_path, apache_kafka.key_file, life=5)) as endpoint:
        yield endpoint


def test_every_client_logs_in_with_a_token_and_outlives_it(
    apache_kafka, endpoint, redis_server, spawn, tmp_path
):
    environment = endpoint.environment(apache_kafka)
    stream = spawn("stream", "--grace", 1, "--partitions", 1, env=environment)
    stream.wait_for_log("is ready")
    first_tokens_expire = time.time() + endpoint.life + 1
    sink = spawn("sink", "--redis", redis_server.url, "--listen", "127.0.0.1:0", env=environment)
    sink.wait_for_log("is ready")
    wait_for(lambda: time.time() > first_tokens_expire)  # the broker then ends their sessions
    file = write_events(tmp_path / "events", traced(PAST) + beats(PAST + 29))
    run_dropvote("replay", file, env=environment, check=True)
    wait_for(lambda: read_topic(apache_kafka.address, topics.RANKINGS), what="a ranking")
    wait_for(lambda: redis_server.client.keys("*ranking*"), what="the ranking in Redis")
    assert "afresh" not in stream.log
    assert SECRET not in stream.log + sink.log

    refused = run_dropvote("replay", file, env=environment | {"DROPVOTE_SASL_PASSWORD": "guess"})
    assert refused.stderr.startswith(f"Error: {endpoint.url} gave no token")
    assert refused.stderr.count("\n") == 1 and "guess" not in refused.stderr


def test_a_token_is_renewed_early_and_serves_through_an_outage_until_it_expires(endpoint):
    now = 0.0
    tokens = Tokens(Provider(endpoint.url, CLIENT, SECRET, SCOPE, endpoint.ca_file), lambda: now)
    assert tokens.current() == tokens.current() and endpoint.issued == 1
    now = 4.5
    renewed = tokens.current()
    assert endpoint.issued == 2
    now, endpoint.up = 9.0, False
    assert tokens.current() == renewed
    now = 9.6
    with pytest.raises(ConnectionError, match="gave no token: HTTP Error 503"):
        tokens.current()

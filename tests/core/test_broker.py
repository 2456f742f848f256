from dataclasses import replace

import pytest
from confluent_kafka import Producer

from dropvote.demo.embedded import free_port
from dropvote.errors import UserError
from dropvote.kafka.broker import connect, ensure_topics
from dropvote.kafka.rights import Right, denied
from dropvote.kafka.settings import KafkaSettings
from tests.support import read_topic, wait_for


def test_topics_are_created_once_and_keep_their_partitions(broker):
    admin = connect(broker.settings)
    assert ensure_topics(admin, {"a": 3}) == {"a": 3}
    assert ensure_topics(admin, {"a": 5, "b": 2}) == {"a": 3, "b": 2}
    producer = Producer(broker.settings.client_config())
    producer.produce("a", b"one")
    assert producer.flush(30) == 0
    assert read_topic(broker.address, "a") == [b"one"]


def test_an_unreachable_broker_is_named_with_the_remedy():
    address = f"127.0.0.1:{free_port()}"
    with pytest.raises(UserError, match=f"Cannot reach Kafka at {address}.*Start the broker"):
        connect(KafkaSettings(address), timeout=0.5)


def test_a_login_over_tls_works_and_a_refusal_names_its_cause(apache_kafka):
    secure = apache_kafka.secure.settings
    assert connect(secure).list_topics(timeout=10).brokers
    with pytest.raises(UserError, match="refused the login") as refusal:
        connect(replace(secure, sasl_password="not-the-password"))
    assert "not-the-password" not in str(refusal.value)
    with pytest.raises(UserError, match="TLS to Kafka failed"):
        connect(replace(secure, tls_ca=None))


def test_the_rights_that_a_user_lacks_are_told(apache_kafka):
    ensure_topics(connect(apache_kafka.settings), {"a": 1, "b": 1})
    rights = [Right(operation, "topic", name) for name in "ab" for operation in ("Read", "Write")]
    admin = connect(apache_kafka.limited.settings)
    assert denied(admin, rights) == rights
    apache_kafka.allow("Read", "a")
    apache_kafka.allow("All", "b*")
    wait_for(lambda: denied(admin, rights) == [rights[1]], 20)
    apache_kafka.revoke("Read", "a")
    wait_for(lambda: denied(admin, rights) == rights[:2], 20)
    assert not denied(connect(apache_kafka.settings), rights)

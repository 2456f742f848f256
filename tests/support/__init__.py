"""What tests of several areas share."""

import shutil
import subprocess
import time
import uuid

import pytest
from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaException, TopicPartition

from dropvote.kafka.broker import CLIENT_LOG
from dropvote.lab.processes import dropvote_command, isolated_environment


def wait_for(condition, timeout=60.0, what=None, interval=0.1):
    """Poll until `condition()` is true, and give its value."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        if time.monotonic() > deadline:
            pytest.fail(f"waited {timeout} s for {what or condition}")
        time.sleep(interval)
    return value


def need_program(name):
    """Give a program's path, or skip the test."""
    return shutil.which(name) or pytest.skip(f"needs {name}, which is not on PATH")


def run_dropvote(*arguments, env=None, timeout=120, **options):
    """Run a command to its end, as a user would, and capture its text."""
    return subprocess.run(
        dropvote_command(*arguments),
        env={**isolated_environment(), **(env or {})},
        capture_output=True,
        text=True,
        timeout=timeout,
        **options,
    )


def _watermarks(consumer, place, timeout):
    """A new partition shows in the metadata before its leader has taken it up."""

    def ask():
        try:
            return consumer.get_watermark_offsets(place, 5)
        except KafkaException:
            consumer.list_topics(timeout=timeout)  # the leader may have moved, too
            return None

    return wait_for(ask, timeout, f"a leader of {place.topic}")


def read_topic(address, topic, timeout=30.0):
    """Give the values that a topic holds now, in each partition's order."""
    consumer = Consumer(
        {
            "bootstrap.servers": address,
            "group.id": f"test-{uuid.uuid4()}",
            "enable.auto.commit": False,
            "fetch.wait.max.ms": 50,
            "logger": CLIENT_LOG,
        }
    )
    try:
        found = consumer.list_topics(timeout=timeout).topics.get(topic)
        ends = {}
        for partition in found.partitions if found else ():
            low, high = _watermarks(consumer, TopicPartition(topic, partition), timeout)
            if high > low:
                ends[partition] = high
        consumer.assign([TopicPartition(topic, partition, OFFSET_BEGINNING) for partition in ends])
        values = []
        deadline = time.monotonic() + timeout
        while ends:
            assert time.monotonic() < deadline, f"could not read {topic} up to {ends}"
            for record in consumer.consume(10_000, 0.05):
                if not record.error() and record.partition() in ends:
                    values.append(record.value())
                    # Tansu understates the end of a partition, except in its answer to a fetch.
                    place = TopicPartition(topic, record.partition())
                    end = consumer.get_watermark_offsets(place, cached=True)[1]
                    if record.offset() + 1 >= max(end, ends[record.partition()]):
                        del ends[record.partition()]
        return values
    finally:
        consumer.close()

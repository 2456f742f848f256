"""An outside producer, and the comparison of a stream's results with `dropvote analyze`."""

import random
import re
import urllib.error
import urllib.request

import orjson
from confluent_kafka import Producer

from dropvote.codec import encode_event
from dropvote.kafka import topics
from dropvote.kafka.broker import CLIENT_LOG, FAILOVER, connect, ensure_topics
from dropvote.kafka.fabrics import scoped
from tests.support import read_topic, run_dropvote, wait_for

# What only the stream can know.
MISSED = ("late_events", "rejected_events", "skewed_events", "skewed_hosts", "expired_records")


class Outsider:
    """Writes each record to a partition picked at random, with no key."""

    def __init__(self, settings, partitions=(8, 8, 8), **config):
        wanted = dict(zip(topics.INPUTS, partitions, strict=True))
        wanted[topics.SAMPLES] = max(partitions)
        self.partitions = ensure_topics(connect(settings), wanted)
        self.random = random.Random(0)
        self.producer = Producer(
            {
                **settings.client_config(),
                **FAILOVER,
                "message.timeout.ms": 0,
                "reconnect.backoff.max.ms": 1000,
                "logger": CLIENT_LOG,
                **config,
            }
        )

    def send_record(self, topic, value, **options):
        partition = self.random.randrange(self.partitions[topic])
        self.producer.produce(topic, value, partition=partition, **options)
        self.producer.poll(0)  # a delivered record is in the queue until then

    def send(self, events):
        for event in events:
            self.send_record(topics.TOPIC_OF[type(event)], encode_event(event))
        return self

    def flush(self):
        assert self.producer.flush(90) == 0


def write_events(path, events):
    path.write_bytes(b"".join(encode_event(event) + b"\n" for event in events))
    return path


def records(address, topic):
    return [orjson.loads(value) for value in read_topic(address, topic)]


def _comparable(results):
    """Keep the last result of each epoch or flow."""
    last = {}
    for result in results:
        if "completeness" in result:
            known = {k: v for k, v in result["completeness"].items() if k not in MISSED}
            result = {**result, "completeness": known}
        flow = (result.get("host"), *result.get("flow", {}).values())
        last[result["type"], result["epoch_start"], flow] = result
    return last


def analyze(directory, events, *options):
    file = write_events(directory / "analyzed.jsonl", events)
    done = run_dropvote("analyze", file, "--flows", "--format", "json", *options, timeout=900)
    assert done.returncode == 0, done.stderr
    return [orjson.loads(line) for line in done.stdout.splitlines()]


def assert_published(address, expected, timeout=90, fabric=None, since=0):
    """Wait until the stream has published `expected`, and nothing else. Give its rankings."""
    wanted = _comparable(expected)

    def read(topic):
        return [r for r in records(address, scoped(topic, fabric)) if r["epoch_start"] >= since]

    def published():
        outputs = (topics.RANKINGS, topics.LATENCY_RANKINGS, topics.VERDICTS)
        return [result for topic in outputs for result in read(topic)]

    epochs = {result["epoch_start"] for result in expected}
    wait_for(
        lambda: epochs <= {r["epoch_start"] for r in read(topics.RANKINGS)},
        timeout,
        "a ranking of every epoch",
        interval=0.5,
    )
    rankings = read(topics.RANKINGS)
    # Not only the last ranking of an epoch: no earlier one may be poorer either.
    for ranking in rankings:
        ((key, found),) = _comparable([ranking]).items()
        assert found == wanted.get(key), (found, wanted.get(key))
    wait_for(lambda: _comparable(published()).keys() >= wanted.keys(), 30, "every verdict")
    assert _comparable(published()) == wanted
    return list({ranking["epoch_start"]: ranking for ranking in rankings}.values())


def total(rankings, field):
    return sum(ranking["completeness"][field] for ranking in rankings)


def get(worker, path):
    """Give the status and the text of one of a ready worker's pages."""
    base = re.findall(r"(http://\S+)/metrics", worker.log)[-1]
    try:
        with urllib.request.urlopen(base + path, timeout=10) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


def metric(worker, name):
    """Sum the series of `dropvote_stream_NAME`, where NAME may include labels."""
    lines = get(worker, "/metrics")[1].splitlines()
    series = re.compile(rf"dropvote_stream_{re.escape(name)}[{{ ]")
    return sum(float(line.rpartition(" ")[2]) for line in lines if series.match(line))

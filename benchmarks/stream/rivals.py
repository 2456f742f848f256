"""What the stream is set beside. Run as `python rivals.py NAME BROKER EVENTS`.

Each reads that many events from the input topics, and prints its events a second and its CPU time
an event. This file imports nothing of dropvote, so it runs in Quix Streams' environment.
"""

import gc
import os
import sys
import time

import orjson

TOPICS = ["dropvote.retransmissions", "dropvote.paths", "dropvote.heartbeats", "dropvote.samples"]


class Stopwatch:
    def __init__(self, events):
        self.events, self.seen, self.started = events, 0, None

    def count(self, events):
        self.started = self.started or (time.monotonic(), time.process_time())
        self.seen += events
        if self.seen >= self.events:
            seconds, cpu = time.monotonic() - self.started[0], time.process_time() - self.started[1]
            print(self.seen / seconds, cpu / self.seen, flush=True)
            os._exit(0)


def floor(broker, watch):
    """confluent-kafka and orjson alone."""
    from confluent_kafka import OFFSET_BEGINNING, Consumer, TopicPartition

    config = {"bootstrap.servers": broker, "group.id": "floor", "fetch.queue.backoff.ms": 10}
    consumer = Consumer({**config, "enable.auto.commit": False})
    consumer.assign([TopicPartition(t, n, OFFSET_BEGINNING) for t in TOPICS for n in range(8)])
    while True:
        for record in consumer.consume(1_000, 0.01):
            watch.count(len([orjson.loads(line) for line in record.value().split(b"\n")]))


def bare_faust(broker, watch, topics=TOPICS, **tuning):
    """A Faust agent that parses one event a record and does no more."""
    import faust

    options = {"web_enabled": False, "topic_disable_leader": True, "broker_session_timeout": 6}
    app = faust.App(
        f"bare-{len(topics)}",
        broker=f"kafka://{broker}",
        value_serializer="raw",
        **options,
        **tuning,
    )

    @app.agent(app.topic(*topics))
    async def parse(stream):
        async for value in stream:
            orjson.loads(value)
            watch.count(1)

    app.finalize()
    worker = faust.Worker(app, loglevel="error", redirect_stdouts=False)
    worker.spinner = None
    worker.execute_from_commandline()


def tuned_faust(broker, watch):
    """The same at its fastest: one partition, no full buffer, no commit and no collector."""
    gc.disable()
    bare_faust(broker, watch, ["single"], stream_buffer_maxsize=10**6, broker_commit_interval=600)


def quix(broker, watch):
    """Quix Streams' sum of votes in tumbling windows.

    It sums by the record's key and writes state once a record. It is spared the checks, the join,
    the removal of duplicates, the merge across keys and the analysis.
    """
    from quixstreams import Application

    def votes_of(record):
        events = [orjson.loads(line) for line in record.split(b"\n")]
        watch.count(len(events))
        votes = {}
        for event in events:
            if event["type"] == "path":
                nodes = [event["flow"]["src"], *event["hops"], event["flow"]["dst"]]
                for index in range(len(nodes) - 1):
                    link = f"{nodes[index]}>{nodes[index + 1]}"
                    votes[link] = votes.get(link, 0) + 1 / (len(nodes) - 1)
        return {"ts": events[0]["ts"], "votes": votes}

    def add(total, value):
        for link, votes in value["votes"].items():
            total[link] = total.get(link, 0) + votes
        return total

    app = Application(
        broker,
        consumer_group="quix",
        auto_offset_reset="earliest",
        consumer_extra_config={"session.timeout.ms": 6000},
        loglevel="ERROR",
    )
    for name in TOPICS:
        frame = app.dataframe(app.topic(name, value_deserializer="bytes")).apply(votes_of)
        if name == "dropvote.paths":
            frame = frame.set_timestamp(lambda value, *_: int(value["ts"] * 1000))
            window = frame.tumbling_window(duration_ms=30_000, grace_ms=5_000)
            window.reduce(reducer=add, initializer=lambda value: add({}, value)).final()
    app.run()


if __name__ == "__main__":
    name, address, number = sys.argv[1:]
    rivals = {"floor": floor, "faust": bare_faust, "tuned-faust": tuned_faust, "quix": quix}
    rivals[name](address, Stopwatch(int(number)))

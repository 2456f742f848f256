"""From one release to another, on a real broker and Redis, while the producers go on."""

from functools import partial

import pytest

from dropvote.codec import decode_record
from dropvote.kafka import topics
from dropvote.kafka.broker import connect
from tests.support import read_topic, release, run_dropvote, wait_for
from tests.support.sink import Sink
from tests.support.streaming import analyze, metric, records

EPOCH = 3
VOTES = ("epoch_start", "flows", "total_votes", "links")  # which no release's blame changes


def stored_flows(sink, host, until):
    found = sink.get("/api/flows", host=host, since="1h", limit=1000)["flows"]
    fields = ("epoch_start", "flow", "link", "path", "retransmissions")
    return [[flow[field] for field in fields] for flow in found if flow["epoch_start"] < until]


def incidents_of(sink):
    return {(each["id"], each["start"], each["status"]) for each in sink.incidents()}


def votes(rankings):
    return {ranking["epoch_start"]: [ranking[name] for name in VOTES] for ranking in rankings}


class Pipeline:
    """A feed, a stream and a sink of one release, of which the last two are then replaced."""

    def __init__(self, spawn, kafka, redis, directory):
        self._kafka, self._redis, self._directory = kafka, redis, directory
        self._address, topology = kafka.address, directory / "topology.json"
        self._options = ("--topology", topology, "--epoch", EPOCH)
        feed = ("--broker", self._address, "--epoch", EPOCH, "--topology-out", topology)
        self._feed = spawn("feed", *feed)
        self._feed.wait_for_log("Published")
        self.start(spawn)
        self.stream.wait_for_log("ready")

    def start(self, spawn):
        self.stream = spawn("stream", "--broker", self._address, "--listen", 0, *self._options)
        self.sink = Sink(spawn, self._kafka, self._redis.url)

    def stop_in_mid_epoch(self):
        """Stop the stream and the sink once there is an incident, and note what they have."""
        wait_for(self.sink.incidents, 90, "an incident")
        wait_for(lambda: read_topic(self._address, topics.VERDICTS), what="a verdict")
        assert metric(self.stream, "open_epochs") > 0
        assert self.stream.stop() == 0
        self._history = records(self._address, topics.RANKINGS)
        self.sink.wait_until_shown(self._history[-1])
        self.change = end = self._history[-1]["epoch_end"]
        verdicts = [v for v in records(self._address, topics.VERDICTS) if v["epoch_start"] < end]
        self._host = host = verdicts[-1]["host"]
        of_host = sum(verdict["host"] == host for verdict in verdicts)
        wait_for(lambda: len(stored_flows(self.sink, host, end)) >= of_host, what="stored flows")
        self._flows, self._incidents = stored_flows(self.sink, host, end), incidents_of(self.sink)
        assert self.sink.child.stop() == 0

    def expected_results(self):
        """Stop the feed, and give what `analyze` makes of the epochs since the change."""
        self.stream.wait_for_log("Ranked epoch")
        assert self._feed.stop() == 0
        inputs = (*topics.INPUTS, topics.SAMPLES)
        values = [value for topic in inputs for value in read_topic(self._address, topic)]
        events = [event for value in values for event in decode_record(value)[0]]
        results = analyze(self._directory, events, *self._options)
        return [result for result in results if result["epoch_start"] >= self.change]

    def rankings_with_the_votes_of(self, results):
        expected = votes(result for result in results if result["type"] == "ranking")
        assert min(expected) == self.change

        def published():
            rankings = records(self._address, topics.RANKINGS)[len(self._history) :]
            return votes(rankings).keys() >= expected.keys() and rankings

        rankings = wait_for(published, 90, "a ranking of every epoch", interval=0.5)
        assert votes(rankings) == expected
        return rankings

    def assert_the_sink_kept_everything(self, latest):
        self.sink.wait_until_shown(latest)
        assert self._incidents <= incidents_of(self.sink)
        epochs = (ranking["epoch_start"] for ranking in self._history)
        assert [self.sink.get("/api/ranking", epoch=epoch) for epoch in epochs] == self._history
        # There may be more: the last epoch's verdicts follow its ranking, and so may the change.
        flows = stored_flows(self.sink, self._host, self.change)
        assert [flow for flow in self._flows if flow not in flows] == []


def test_an_upgrade_in_mid_epoch_keeps_that_epoch_and_all_that_the_sink_had(
    apache_kafka, redis_server, spawn, tmp_path
):
    previous = release.unpack(release.PREVIOUS, tmp_path / "old")
    pipeline = Pipeline(partial(spawn, env=previous), apache_kafka, redis_server, tmp_path)
    window = ("h1", "--for", "1h", "--reason", "rewiring", "--force", "--redis", redis_server.url)
    run_dropvote("maintenance", "start", *window, env=previous, check=True)
    pipeline.stop_in_mid_epoch()

    pipeline.start(spawn)
    rankings = pipeline.rankings_with_the_votes_of(pipeline.expected_results())
    assert "WARNING The memory" not in pipeline.stream.log
    pipeline.assert_the_sink_kept_everything(rankings[-1])
    assert [each["reason"] for each in pipeline.sink.get("/api/maintenance")["windows"]] == [
        "rewiring"
    ]


@pytest.mark.soak
def test_so_does_an_upgrade_from_the_first_release(apache_kafka, redis_server, spawn, tmp_path):
    first = release.unpack(release.FIRST, tmp_path / "old")
    pipeline = Pipeline(partial(spawn, env=first), apache_kafka, redis_server, tmp_path)
    assert topics.SAMPLES not in connect(apache_kafka.settings).list_topics(timeout=10).topics
    pipeline.stop_in_mid_epoch()

    pipeline.start(spawn)
    rankings = pipeline.rankings_with_the_votes_of(pipeline.expected_results())
    pipeline.assert_the_sink_kept_everything(rankings[-1])


@pytest.mark.soak
def test_so_does_going_back_to_the_previous_release(apache_kafka, redis_server, spawn, tmp_path):
    pipeline = Pipeline(spawn, apache_kafka, redis_server, tmp_path)
    pipeline.stop_in_mid_epoch()

    redis_server.client.delete("dropvote:sink:checkpoint")  # as the manual says
    pipeline.start(partial(spawn, env=release.unpack(release.PREVIOUS, tmp_path / "old")))
    rankings = pipeline.rankings_with_the_votes_of(pipeline.expected_results())
    pipeline.assert_the_sink_kept_everything(rankings[-1])

"""What is in Redis: that of earlier releases opens whole, and the manual lists today's."""

import json
import re
from fnmatch import fnmatchcase
from pathlib import Path

from dropvote.incidents import Policy, Tracker
from tests.support import run_dropvote, wait_for
from tests.support.sink import Publisher, Sink, blame, ranking, recovery, verdict

# The keys as the first release's code wrote them after 30 epochs, with two incidents open.
VERSION_1 = json.loads((Path(__file__).parent / "files/redis-version-1.json").read_text())
MANUAL = Path(__file__).parents[2] / "docs/redis.md"


def test_the_first_releases_incidents_open_whole_and_go_on(embedded_kafka, redis_server, spawn):
    redis_server.client.mset({key: json.dumps(value) for key, value in VERSION_1.items()})
    publisher, sink = Publisher(embedded_kafka), Sink(spawn, embedded_kafka, redis_server.url)
    now = {incident["id"]: incident for incident in wait_for(sink.incidents)}
    before = VERSION_1["dropvote:incidents"]
    assert [incident["status"] for incident in before] == ["open", "open", "resolved", "resolved"]
    assert len(now) == len(before)
    for old in before:
        assert old.items() <= now[old["id"]].items()
        assert now[old["id"]]["resolution"] == {"resolved": "unconfirmed"}.get(old["status"])

    recovering = [recovery(True, 10**7, "agg2", "tor1")]
    publisher.send(ranking(30, blame("agg3", "core2"), recovering=recovering))
    wait_for(lambda: sink.value("dropvote_incidents_open") == 1)
    narrowed, repaired = sink.incidents()[:2]
    assert (narrowed["id"], narrowed["title"]) == (before[0]["id"], "agg3 -> core2")
    assert (repaired["id"], repaired["resolution"]) == (before[1]["id"], "repaired")


def test_the_second_releases_incidents_open_whole_though_today_some_would_be_joined():
    stored = json.loads((Path(__file__).parent / "files/incidents-version-2.json").read_text())
    tracker = Tracker.from_json(stored["tracker"], Policy())
    for _ in range(2):
        assert len(tracker.incidents) == len(stored["incidents"]) == 6
        for old, new in zip(stored["incidents"], tracker.incidents, strict=True):
            assert (old | {"summary": new.summary}).items() <= new.to_json().items()
        tracker = Tracker.from_json(json.loads(json.dumps(tracker.to_json())), Policy())
    last = [recovery(True, 9, "agg3", "core2")]
    (repaired,) = tracker.add(ranking(30, switches=["agg1"], recovering=last))
    assert (repaired.title, repaired.resolution) == ("agg3 -> core1 or agg3 -> core2", "repaired")


def test_the_manual_lists_the_keys_that_the_sink_writes(embedded_kafka, redis_server, spawn):
    slow = ranking(0, blame(), type="latency_ranking")
    Publisher(embedded_kafka).send(ranking(0, blame()), slow, verdict())
    Sink(spawn, embedded_kafka, redis_server.url)
    window = ("agg1", "--for", "1h", "--reason", "upgrade", "--force", "--redis", redis_server.url)
    run_dropvote("maintenance", "start", *window, check=True)
    listed = re.findall(
        r"`(dropvote:[^`]+)`", MANUAL.read_text().split("## Keys")[1].split("##")[0]
    )
    patterns = {key.replace("EPOCH", "[0-9]" * 10).replace("…", "*") for key in listed}

    def matched():
        keys = [key.decode() for key in redis_server.client.scan_iter()]
        return {next((p for p in patterns if fnmatchcase(key, p)), key) for key in keys}

    wait_for(lambda: matched() >= patterns)
    assert matched() == patterns

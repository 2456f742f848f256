"""Coverage in the sink: from its records to Redis, and what a search makes of it."""

import time

import pytest

from dropvote.codec import encode_records
from dropvote.errors import UserError
from dropvote.kafka import topics
from dropvote.redis.store import Store
from dropvote.topology import save_topology
from dropvote.topology.watched import WatchedTopology
from sinks.ingest import traffic
from sinks.ingest.follower import Record
from sinks.ingest.hosts import HostWriter
from sinks.search.explanation import explain
from sinks.search.query import parse_query
from sinks.store import hosts
from sinks.web.coverage import coverage_report
from tests.sinks.test_search import write
from tests.support.sink import START, verdict, with_faults
from tests.topology.test_coverage import FABRIC, events


@pytest.fixture
def client(redis_server):
    with Store(redis_server.url).client() as client:
        yield client


@pytest.fixture
def read(client, redis_server, tmp_path, monkeypatch):
    """Give a function that has a sink's parts read the events of some epochs."""
    monkeypatch.setattr(traffic, "LEAST_INTERVAL", 0)
    monkeypatch.setattr(traffic, "SHARE_OF_TIME", float("inf"))
    save_topology(FABRIC, tmp_path / "topology.json")
    topology, ranking = WatchedTopology(tmp_path / "topology.json"), {"background_drop_rate": 1e-6}
    hosts.write_devices(client, FABRIC, 60)
    coverage = traffic.CoverageWriter(Store(redis_server.url), topology, 60, lambda: ranking)
    writer, now = HostWriter(60, topology, note=coverage.note), time.time()

    def read(*epochs):
        for n in epochs:
            (value,) = encode_records(events(n, start=START))
            pipe = client.pipeline()
            writer.queue(client, pipe, [Record(topics.SAMPLES, 0, n, now, b"", value)], None)
            pipe.execute()
        coverage.turn()
        return coverage_report(client, None, 5)

    return read


def ask(client, text, since=None):
    return explain(client, parse_query(text), since, START + 89, 100)


def test_nothing_is_said_until_every_host_has_had_time_to_report(read):
    assert read(0) is None
    report = read(1)
    assert report["hosts_without_agent"] == ["h2-0", "h2-1"]
    assert [link["watched"] for link in report["links"]] == [False] * 4 + [True]
    assert report["truncated"]


def test_a_record_that_is_read_again_counts_once(read):
    assert read(0, 1)["links"] == read(0, 1, 2)["links"]


def test_a_devices_links_are_found_by_any_spelling(client, read):
    read(0, 1)
    links = coverage_report(client, "A0-0", 100)["links"]
    assert len(links) == 6
    assert all("a0-0" in (link["from"], link["to"]) for link in links)
    with pytest.raises(UserError, match="no one device"):
        coverage_report(client, "a9", 100)


@pytest.mark.parametrize(("text", "links"), [("t0a -> a0-0", 1), ("t0a a0-0", 2), ("a0-0", 6)])
def test_a_healthy_link_or_switch_is_cleared_with_the_loss_that_is_ruled_out(
    client, read, text, links
):
    write(client, [with_faults(n, flows=0) for n in range(3)])
    assert ask(client, text)["outcome"] == "inconclusive"
    read(0, 1, 2)
    answer = ask(client, text)
    assert (answer["outcome"], answer["ruled_out"]["links"]) == ("clear", links)
    assert "would have shown" in answer["summary"]


def test_an_idle_link_and_a_time_that_was_not_measured_are_not_cleared(client, read):
    write(client, [with_faults(n, flows=0) for n in range(3)])
    read(5, 6)
    assert ask(client, "t0a -> a0-0")["outcome"] == "inconclusive"
    idle = ask(client, "t2a -> a0-0")
    assert idle["outcome"] == "inconclusive"
    assert "Too little watched traffic" in idle["summary"]


def test_a_time_in_which_agents_were_silent_is_not_cleared(client, read):
    rankings = [with_faults(n, flows=0) for n in range(3)]
    rankings[0]["completeness"] |= {"hosts": 1, "heartbeat_hosts": 1}
    write(client, rankings)
    read(0, 1, 2)
    assert ask(client, "a0-0")["outcome"] == "inconclusive"
    assert ask(client, "a0-0", since=START + 30)["outcome"] == "clear"


def test_traffic_does_not_clear_a_link_that_a_flow_blames(client, read):
    blamed = verdict(1, link={"from": "t0a", "to": "a0-0"}, path=["h0-0", "t0a", "a0-0", "t1a"])
    write(client, [blamed, *(with_faults(n, flows=int(n == 1)) for n in range(3))])
    read(0, 1, 2)
    answer = ask(client, "t0a -> a0-0")
    assert (answer["outcome"], answer["ruled_out"]) == ("fault", None)

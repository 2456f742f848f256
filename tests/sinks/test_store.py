"""The layouts in a real Redis."""

import json
import time

import pytest

from dropvote.errors import UserError
from dropvote.incidents import Policy, Tracker
from dropvote.kafka import topics
from dropvote.redis.store import Store
from sinks.ingest.archive import RankingWriter, VerdictWriter
from sinks.ingest.follower import Record
from sinks.search.explanation import explain
from sinks.search.query import parse_query
from sinks.store import checkpoint, flows
from sinks.store.rankings import DROPS
from tests.support.sink import START, blame, ranking, verdict


@pytest.fixture
def client(redis_server):
    with Store(redis_server.url).client() as client:
        yield client


def write(client, writer, topic, results, age=0):
    published = time.time() - age
    records = [Record(topic, 0, 0, published, b"", json.dumps(r).encode()) for r in results]
    pipe = client.pipeline()
    writer.queue(client, pipe, records, lambda record, error: pytest.fail(str(error)))
    pipe.execute()


def write_verdicts(client, verdicts, age=0):
    write(client, VerdictWriter(flows.FlowLimits(3_600, 10**6)), topics.VERDICTS, verdicts, age)


def ask(client, text, since=None, until=None, limit=10_000):
    return explain(client, parse_query(text), since, until, limit)


def test_history_expires_and_the_latest_does_not(client):
    write(client, RankingWriter(90), topics.RANKINGS, map(ranking, range(10)))
    assert [e["epoch_start"] for e in DROPS.summaries(client, 0, 2e9)] == [
        START + 270,
        START + 240,
        START + 210,
    ]
    assert [key for key in client.scan_iter() if client.ttl(key) < 0] == [
        b"dropvote:ranking:latest"
    ]


def test_an_older_epoch_is_not_the_latest_after_either_side_forgot(client):
    write(client, RankingWriter(900), topics.RANKINGS, [ranking(5)])
    restarted = RankingWriter(900)
    write(client, restarted, topics.RANKINGS, [ranking(1)])
    assert DROPS.read(client) == ranking(5)
    client.flushall()
    write(client, restarted, topics.RANKINGS, [ranking(0)])
    assert DROPS.read(client) == ranking(5)


def test_a_flows_last_verdict_stands(client):
    write_verdicts(client, [verdict(), verdict()])
    write_verdicts(client, [verdict(link={"from": "tor1", "to": "agg1"})])
    assert ask(client, "h1")["causes"] == {"tor1 -> agg1": 1}
    assert ask(client, "agg1->tor2")["flows"] == []


def test_a_search_pages_through_a_busy_epoch_and_stops_at_its_limit(client):
    write_verdicts(client, [verdict(n % 2, sport=1_000 + n) for n in range(2_500)])
    assert len(ask(client, "10.0.9.7")["flows"]) == 2_500
    newest = ask(client, "10.0.9.7", limit=5)
    assert [flow["epoch_start"] for flow in newest["flows"]] == [START + 30] * 5
    assert newest["truncated"]


def test_a_name_is_never_a_pattern_or_a_key(client):
    names = ["*", "h1:index", "h1\0x", "h1", "стойка-1"]
    write_verdicts(client, [verdict(host=name) for name in names])
    for name in names:
        assert [flow["host"] for flow in ask(client, name)["flows"]] == [name]
    assert client.dbsize() == 3


def test_a_range_finds_the_epochs_that_it_overlaps_and_admits_its_gaps(client):
    numbers = (0, 1, 2, 10)
    write(client, RankingWriter(900), topics.RANKINGS, [ranking(n, blame()) for n in numbers])
    write_verdicts(client, map(verdict, numbers))
    inside = ask(client, "h1", START + 45, START + 50)
    assert [flow["epoch_start"] for flow in inside["flows"]] == [START + 30]
    assert "no data" not in inside["summary"]
    assert "no data for 4 min" in ask(client, "h1", START, START + 330)["summary"]
    assert "says nothing" in ask(client, "h1", START + 100, START + 200)["summary"]
    with pytest.raises(UserError, match="after its end"):
        ask(client, "h1", START + 1, START)


def test_verdicts_expire_from_their_publication_and_the_oldest_make_room(client):
    write_verdicts(client, [verdict(0)], age=4_000)
    write_verdicts(client, [verdict(n, sport=port) for n in (1, 2, 3) for port in (1, 2)], 3_000)
    assert 0 < client.ttl(f"dropvote:flows:{START + 30}:index") <= 600
    flows.trim(client, max_flows=5)
    assert flows.stored_epochs(client, 0, 2e9) == [START + 90, START + 60]
    assert client.dbsize() == 5


CHECKPOINT_V1 = """{"v":1,"positions":{"dropvote.rankings/0":"1:77"},"ranking":null,
"published":1790000075.5,"latency_ranking":null,"unannounced":[],"tracker":{"ended":[],
"fleet":[[1789999200,16]],"settled":[{"v":1,"type":"incident","id":"1790000010-0a1b2c3d",
"status":"pending","kind":"link","title":"agg1 (swp2) -> tor2","link":{"from":"agg1","to":"tor2",
"from_port":"swp2","to_port":null},"candidates":[],"switch":null,"flows":60,"retransmissions":70,
"drop_rate":0.004,"services":{"web":9},"start":1790000010,"end":null,"last_blamed":1790000040,
"epochs":1,"clean_epochs":0,"impact":60}],"recent":[{"start":1790000040,"end":1790000070,
"hosts":16,"untraced":false,"suspects":[{"kind":"link","title":"agg1 -> tor2",
"link":{"from":"agg1","to":"tor2",
"from_port":null,"to_port":null},"candidates":[],"switch":null,"flows":40,"retransmissions":50,
"drop_rate":null,"services":{}}]}]}}"""


def test_a_checkpoint_of_version_1_is_read_and_a_later_one_refused(client):
    client.set("dropvote:sink:checkpoint", CHECKPOINT_V1)
    (incident,) = Tracker.from_json(checkpoint.load(client).tracker, Policy()).incidents
    assert (incident.id, incident.status) == ("1790000010-0a1b2c3d", "open")
    assert incident.fault.flows == 100
    client.set("dropvote:sink:checkpoint", CHECKPOINT_V1.replace('"v":1', '"v":4'))
    with pytest.raises(UserError, match="a later release"):
        checkpoint.load(client)


def test_flows_of_version_1_are_found_and_replaced(client):
    field = "ba7431ccf65704cc"
    client.hset("dropvote:flows:1790000010", field, json.dumps(verdict()))
    client.zadd("dropvote:flows:1790000010:index", {f"a\x0010.0.9.7\x00443\x00{field}": 0})
    client.zadd("dropvote:flows:epochs", {"1790000010": 1790000010})
    assert ask(client, "10.0.9.7:443")["causes"] == {"agg1 -> tor2": 1}
    write_verdicts(client, [verdict(noise=True)])
    assert ask(client, "10.0.9.7:443")["causes"] == {"noise": 1}

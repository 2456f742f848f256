"""Search on a real Redis that is old, cut short or missing keys."""

import hashlib
import json
import time
from itertools import count

import pytest

from dropvote.incidents import Policy, Tracker
from dropvote.kafka import topics
from dropvote.redis.store import Store
from dropvote.topology import save_topology
from dropvote.topology.watched import WatchedTopology
from sinks.ingest import hosts as ingest
from sinks.ingest.archive import RankingWriter, VerdictWriter
from sinks.ingest.follower import Record
from sinks.search import coverage, matches
from sinks.search.explanation import explain
from sinks.search.query import parse_query
from sinks.store import flows, hosts
from tests.operator import site
from tests.support import wait_for
from tests.support.sink import START, Publisher, Sink, verdict


@pytest.fixture
def client(redis_server):
    with Store(redis_server.url).client() as client:
        yield client


def write(client, results):
    writers = {
        "ranking": RankingWriter(7 * 86_400),
        "verdict": VerdictWriter(flows.FlowLimits(3_600, 10**6)),
        "heartbeat": ingest.HostWriter(3_600, WatchedTopology(None)),
        "sample": ingest.HostWriter(3_600, WatchedTopology(None)),
    }
    topic = {"ranking": topics.RANKINGS, "sample": topics.SAMPLES}
    for kind, writer in writers.items():
        own = [(r.get("host", ""), json.dumps(r)) for r in results if r["type"] == kind]
        place = (topic.get(kind, ""), 0, 0, time.time())
        records = [Record(*place, key.encode(), text.encode()) for key, text in own]
        pipe = client.pipeline()
        writer.queue(client, pipe, records, lambda record, error: pytest.fail(str(error)))
        pipe.execute()


def write_site(client, epochs=3):
    for n in range(epochs):
        write(
            client, [site.site_ranking(n, START), *site.verdicts(n, START), *site.events(n, START)]
        )


def ask(client, text, since=None, limit=100):
    """The range ends with the epochs of `write_site`, however slowly the test runs."""
    return explain(client, parse_query(text), since, START + 89, limit)


def store_as_the_first_release_did(client, found):
    flow, start = found["flow"], found["epoch_start"]
    identity = json.dumps([found["host"], *flow.values()], separators=(",", ":"))
    field = hashlib.sha256(identity.encode()).hexdigest()[:16]
    terms = [("n", found["host"]), ("n", found["path"][-1]), ("l", *found["link"].values())]
    terms += [("a", flow["src"], flow["sport"]), ("a", flow["dst"], flow["dport"])]
    client.hset(f"dropvote:flows:{start}", field, json.dumps(found))
    index = {"\0".join(map(str, (*term, field))): 0 for term in terms}
    client.zadd(f"dropvote:flows:{start}:index", index)
    client.zadd("dropvote:flows:epochs", {start: start})


def test_flows_of_the_first_release_answer_every_query_and_clear_nobody(client):
    write(client, [site.site_ranking(2, START)])
    for found in site.verdicts(2, START):
        store_as_the_first_release_did(client, found)
    for query in site.QUERIES:
        assert ask(client, query)["causes"]["agg6 -> tor7"] == 3, query
    assert ask(client, "db-2")["outcome"] == "inconclusive"
    assert ask(client, "postgress")["unknown"] == [{"name": "postgress", "nearest": ["postgres"]}]


@pytest.mark.parametrize("key", ["flows:{}:index", "flows:epochs", "ranking:epochs"])
def test_flows_are_found_when_a_key_that_leads_to_them_is_gone(client, key):
    write_site(client)
    client.delete(client.key(key.format(START)))
    assert ask(client, "10.0.1.1:40000")["causes"] == {"agg6 -> tor7": 3}


def test_an_index_that_was_evicted_between_batches_is_not_trusted(client):
    write_site(client)
    client.delete(client.key(f"flows:{START}:index"))
    write(client, [site.flow(0, START, "db-2", "db-1", "agg5", 1, 2)])
    assert ask(client, "10.0.1.1:40000")["causes"] == {"agg6 -> tor7": 3}


def evict(client):
    client.set("filler", "x" * 10**6, ex=1)
    client.config_set("maxmemory-policy", "volatile-ttl")
    client.config_set("maxmemory", client.info()["used_memory"] - 500_000)
    client.ping()
    client.config_set("maxmemory", 0)


@pytest.mark.parametrize(
    "lose",
    [
        lambda client: client.delete(client.key(f"flows:{START + 60}")),
        lambda client: client.hdel(key := client.key(f"flows:{START}"), client.hkeys(key)[0]),
        lambda client: flows.trim(client, max_flows=12),
        evict,
    ],
    ids=["an epoch", "one flow", "the limit", "eviction"],
)
def test_with_flows_missing_nothing_is_clear_or_unknown(client, lose):
    write_site(client)
    assert [ask(client, q)["outcome"] for q in ("web-2", "gone")] == ["clear", "unknown_name"]
    lose(client)
    for answer in (ask(client, "web-2"), ask(client, "gone")):
        assert answer["outcome"] == "inconclusive"
        assert "missing" in answer["summary"]


@pytest.mark.parametrize(
    "gap",
    [
        {"refused_events": 1},
        {"late_events": 1},
        {"expired_records": 1},
        {"skewed_hosts": ["web-2"]},
    ],
)
def test_events_that_the_stream_left_out_prevent_an_all_clear(client, gap):
    write_site(client)
    write(client, [site.site_ranking(1, START) | {"completeness": gap}])
    assert ask(client, "web-2")["outcome"] == "inconclusive"
    assert ask(client, "web-2", since=START + 60)["outcome"] == "clear"


def test_flows_that_expired_in_their_time_are_no_gap_unless_they_are_asked_for(client):
    write(client, [site.site_ranking(-200, START)])
    write_site(client)
    hosts.write_retention(client, 3_600)
    assert ask(client, "web-2")["outcome"] == "clear"
    assert ask(client, "web-2", since=START - 6_000)["outcome"] == "inconclusive"


def test_a_search_waits_for_the_verdicts_of_a_ranking_that_has_just_come(client, monkeypatch):
    now = int(time.time()) // 30 * 30
    write(client, [site.site_ranking(0, now), *site.events(0, now)])
    monkeypatch.setattr(coverage, "ARRIVAL_PATIENCE", 60)
    monkeypatch.setattr(time, "sleep", lambda _: write(client, site.verdicts(0, now)))
    assert explain(client, parse_query("web-2"), now, now, 100)["outcome"] == "clear"


def test_a_dead_pipeline_clears_nobody(client):
    write_site(client, epochs=2)
    answer = ask(client, "web-2")
    assert answer["outcome"] == "inconclusive"
    assert "There is no data for" in answer["summary"]


def test_a_fault_behind_newer_noise_is_reported_though_it_is_not_listed(client):
    noise = [verdict(1, sport=port, noise=True) for port in range(5)]
    write(client, [verdict(0), *noise])
    answer = ask(client, "h1", limit=2)
    assert (answer["outcome"], answer["causes"]) == ("fault", {"noise": 2})
    assert "6 retransmitting flows, 1 blamed on agg1 -> tor2" in answer["summary"]


def test_a_search_stops_when_it_has_enough_or_its_time_is_up_and_says_so(client):
    write(client, [verdict(0), *(verdict(1, sport=n, noise=True) for n in range(5_001))])
    answer = ask(client, "h1")
    assert answer["outcome"] == "inconclusive"
    assert "stopped short of 1 older epoch" in answer["summary"]
    stored, clock = flows.inventory(client, flows.stored_epochs(client, 0, 2e9)), count(step=6)
    assert matches.find(client, parse_query(":9999"), stored, 1, clock=clock.__next__).unread


@pytest.mark.parametrize("query", ["postgress", "web-1 postgress"])
def test_a_search_that_runs_out_of_time_calls_no_name_unknown_but_suggests_one(
    client, monkeypatch, query
):
    write_site(client)
    monkeypatch.setattr(matches, "PATIENCE", 0)
    answer = ask(client, query, since=START + 60)
    assert answer["outcome"] == "inconclusive"
    assert answer["headline"].endswith("could be searched. Did you mean postgres?")


def test_a_host_is_found_by_its_address_in_a_flow_that_was_not_traced(client):
    hosts.write_devices(client, site.topology(), 60)
    write_site(client)
    untraced = site.flow(2, START, "web-1", "web-2", "agg5", 1, 2) | {"path": None, "link": None}
    write(client, [untraced])
    answer = ask(client, "web-2")
    assert (answer["outcome"], answer["causes"]) == ("inconclusive", {"no path": 1})


def test_a_short_name_finds_a_host_that_reports_with_its_domain(client):
    names = ("db-9.dc1.example.com", "db-9.dc2.example.com", "db-90")
    beats = [{"v": 1, "type": "heartbeat", "ts": START, "host": name} for name in names]
    write(client, [*beats, *(verdict(host=name) for name in names)])
    for query, found in {"db-9": names[:2], "db-9.dc1": names[:1], names[1]: names[1:2]}.items():
        assert tuple(flow["host"] for flow in ask(client, query)["flows"]) == found


def test_a_sample_that_retransmitted_or_is_not_ranked_yet_is_not_called_clean(client):
    write_site(client)
    write(client, site.events(3, START))
    assert [path["epoch_start"] for path in ask(client, "web-2")["clean_paths"]] == [START + 60]
    write(client, [site.flow(2, START, "web-2", "db-2", "agg5", 50_000, 443, noise=True)])
    assert ask(client, "web-2")["clean_paths"] == []


def test_what_is_kept_of_hosts_is_bounded(client, monkeypatch):
    for n in range(0, 80, 2):
        write(client, site.events(n, START))
    assert len(hosts.read_agents(client, ["web-2"])["web-2"].spans) == ingest.MAX_SPANS
    assert len(hosts.read_samples(client, ["web-2"])["web-2"]) == ingest.KEPT_SAMPLES
    hosts.forget_agents(client, 0, heard_before=time.time())
    assert (hosts.count_agents(client), hosts.read_samples(client, ["web-2"])) == (0, {})

    monkeypatch.setattr(ingest, "SAMPLED_HOSTS", 100)
    names, (beat, *_, sample) = [f"h{n}" for n in range(400)], site.events(0, START)
    write(client, [event | {"host": name} for name in names for event in (beat, sample)])
    assert 50 < len(hosts.read_samples(client, names)) < 150


def test_a_host_that_has_the_name_of_a_service_does_not_hide_its_flows(client):
    write_site(client)
    write(client, [site.events(n, START)[0] | {"host": "postgres"} for n in range(3)])
    (incident,) = Tracker(Policy(open_after=1)).add(site.site_ranking(0, START))
    client.set(client.key("incidents"), json.dumps([incident.to_json()]))
    assert ask(client, "postgres")["outcome"] == "fault"


def test_the_sink_reads_back_the_heartbeats_that_came_before_it_and_refills_redis(
    apache_kafka, redis_server, spawn, tmp_path
):
    records = [site.site_ranking(0, START), *site.verdicts(0, START), *site.events(0, START)]
    Publisher(apache_kafka).send(*records)
    save_topology(site.topology(), file := tmp_path / "topology.json")
    sink = Sink(spawn, apache_kafka, redis_server.url, "--topology", file)

    def clears_it_by_its_address():
        answer = sink.get("/api/flows", q=site.ADDRESSES["web-2"], until=START)
        return answer["outcome"] == "clear" and answer["clean_paths"]

    wait_for(clears_it_by_its_address)
    redis_server.client.flushall()
    wait_for(clears_it_by_its_address)

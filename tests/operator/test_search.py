"""What an operator asks, through the API and `explain`."""

import json
import re
import time

import pytest

from tests.operator.site import EPOCHS, QUERIES, TITLE
from tests.support import run_dropvote
from tests.support.sink import fetch


@pytest.mark.parametrize("query", QUERIES)
def test_every_way_of_asking_finds_the_bad_link(site, query):
    answer = site.sink.get("/api/flows", q=query)
    assert answer["outcome"] == "fault"
    assert answer["causes"]["agg6 -> tor7"] == 3 * EPOCHS
    assert [incident["title"] for incident in answer["incidents"]] == [TITLE]


@pytest.mark.parametrize(
    ("query", "flows"),
    [
        ("agg6 tor7", 3),
        ("tor7", 6),
        ("172.16.0.3", 3),  # agg5
        ("web-1 db-2", 1),
        ("db-1 -> web-1", 0),
        ("web-1:5432", 0),
        (":2049", 1),
        ("10.0.8.0/24", 2),
        ("10.0.7.2/31", 2),
        ("fd00::/8", 0),
    ],
)
def test_a_search_finds_no_more_than_it_names(site, query, flows):
    assert len(site.sink.get("/api/flows", q=query)["flows"]) == flows * EPOCHS


@pytest.mark.parametrize(
    ("query", "name", "nearest"),
    [
        ("ag6", "ag6", "agg6"),
        ("web-1 bd-1.example.com", "bd-1.example.com", "db-1"),
        ("agg6 -> tor77", "tor77", "tor7"),
        ("postgress", "postgress", "postgres"),
    ],
)
def test_an_unknown_name_is_called_so_and_the_nearest_suggested(site, query, name, nearest):
    answer = site.sink.get("/api/flows", q=query)
    assert (answer["outcome"], answer["flows"]) == ("unknown_name", [])
    assert answer["summary"].startswith(f'"{name}" is unknown')
    assert answer["unknown"][0]["nearest"][0] == nearest


@pytest.mark.parametrize(
    "query", ["web-2", "WEB-2.example.com", "10.0.1.2", "web-2 db-2", "web-2 -> db-2"]
)
def test_a_host_whose_agent_was_reporting_is_cleared_with_its_clean_paths(site, query):
    answer = site.sink.get("/api/flows", q=query, until=site.end)
    assert answer["outcome"] == "clear"
    assert "The agent on web-2 was reporting throughout" in answer["summary"]
    assert ("Flows sent to it" in answer["summary"]) == (query != "web-2 db-2")
    assert answer["summary"].endswith("This covers TCP alone.")
    (clean,) = answer["clean_paths"]
    assert clean["path"] == ["web-2", "tor1", "agg5", "tor7", "db-2"]


@pytest.mark.parametrize(
    ("query", "why"),
    [
        ("web-3", "No agent is known to report for web-3"),
        ("web-2 web-3", "No agent is known to report for web-3"),
        ("192.0.2.1", "No agent is known to report for 192.0.2.1"),
        ("web-4", "in only 2 of 4 epochs"),
        (":8080", "Only a search for a host"),
        ("tor1 -> web-2", "Only a search for a host"),
        ("agg5 tor1", "Only a search for a host"),
        ("web-2 -> postgres", "No such traffic was seen"),
        ("web-2 -> agg6", "No such traffic was seen"),
        ("web-2 -> 10.9.9.9", "No such traffic was seen"),
        ("web-2 -> nas-1", "No such traffic was seen"),
        ("web-2 nas-1", "No such traffic was seen"),
        ("web-2 192.168.0.0/16", "No such traffic was seen"),
        ("web-2:22", "No such traffic was seen"),
    ],
)
def test_nothing_else_is_cleared(site, query, why):
    answer = site.sink.get("/api/flows", q=query, until=site.end)
    assert answer["outcome"] == "inconclusive"
    assert why in answer["summary"]


def test_a_host_is_cleared_for_the_time_that_its_agent_ran(site):
    assert site.sink.get("/api/flows", q="web-4", until=site.start + 59)["outcome"] == "clear"
    later = site.sink.get("/api/flows", q="web-4", since=site.start + 60)
    assert "is not known to have reported in that time" in later["summary"]


def test_congestion_and_needless_retransmissions_are_no_fault(site):
    answer = site.sink.get("/api/flows", q="nas-1")
    assert (answer["outcome"], answer["incidents"]) == ("congestion", [])
    assert answer["causes"] == {"congestion at tor8 -> nas-1": EPOCHS, "spurious": EPOCHS}
    assert site.sink.get("/api/flows", q="db-2", until=site.end)["outcome"] == "clear"


@pytest.mark.parametrize(
    ("words", "printed"),
    [
        (["agg6", "tor7"], "12 retransmitting flows, 12 blamed on agg6 -> tor7."),
        (["web-2"], "web-2 > tor1 > agg5 > tor7 > db-2\n    clean  48,000 sent, none lost"),
        (["nfs"], "cause  congestion at tor8 -> nas-1, 3 resent"),
        (["tor77"], "Did you mean tor7"),
        (["--host", "web-\udcff"], '"web-?" is unknown'),
    ],
)
def test_explain_answers_from_redis_alone(site, words, printed):
    assert printed in run_dropvote("explain", *words, "--redis", site.redis_url).stdout


def test_top_leads_with_what_to_repair_and_keeps_algorithm_1_behind_a_flag(site):
    command = ("top", "--redis", site.redis_url, "--stale-after", "1h")
    text = run_dropvote(*command, env={"COLUMNS": "80"}).stdout
    in_order = ["Congestion on 1 link", TITLE, "- in 3 epochs", "tor8 → nas-1", "Most voted"]
    assert sorted(in_order, key=text.index) == in_order
    assert re.search(r"critical +0\.4% +4 +2 min", text)
    assert "Algorithm 1" not in text
    assert "Algorithm 1" in run_dropvote(*command, "--algorithm1").stdout


def test_an_incidents_report_sets_the_link_beside_its_peers(site):
    (incident,) = site.sink.incidents()
    report = site.sink.get(f"/api/incidents/{incident['id']}")
    evidence = report["evidence"]
    assert (evidence["lost"], evidence["lost_if_healthy"]) == pytest.approx((120, 0.03))
    assert [tuple(peer.values()) for peer in evidence["peers"]] == [
        ("agg6 -> tor7", True, 3, 120),
        ("agg5 -> tor7", False, 1, 3),
    ]
    assert "It carried about 30,000 segments, and its peers about 28,000 each." in report["reasons"]
    assert [check["where"] for check in report["checks"]] == ["tor7 swp56", "agg6 swp7"]
    assert report["ticket"].startswith(f"Link {TITLE} drops 0.4% of packets\n")
    status, text = fetch(f"{site.sink.url}/api/incidents/{int(time.time())}-none")
    assert (status, "no such incident" in json.loads(text)["error"]) == (404, True)

import shlex

import pytest

from dropvote.incidents import Policy, Tracker
from dropvote.redis.store import Store
from sinks.store import flows
from sinks.store.rankings import DROPS
from sinks.web.incident_report import incident_report, read_evidence
from tests.operator import site
from tests.support.sink import START, blame, ranking


def incident_of(result):
    tracker = Tracker(Policy(open_after=1))
    return tracker.add(result)[0].to_json()


@pytest.mark.parametrize(
    ("result", "topology", "compared"),
    [
        (ranking(0, blame("tor1", "agg6")), site.topology(), ["tor1 -> agg6", "tor1 -> agg5"]),
        (ranking(0, blame("tor7", "db-1")), site.topology(), ["tor7 -> db-1", "tor7 -> db-2"]),
        (ranking(0, blame("db-2", "tor7")), site.topology(), ["db-2 -> tor7", "db-1 -> tor7"]),
        (ranking(0, switches=["agg6"]), site.topology(), ["agg6", "agg5"]),
        (ranking(0, switches=["agg6"]), None, ["agg6"]),
        (ranking(0, blame("agg6", "tor7")), None, ["agg6 -> tor7", "agg5 -> tor7", "db-1 -> tor7"]),
    ],
)
def test_its_peers_are_the_parts_that_do_the_same_job(redis_server, result, topology, compared):
    incident = incident_of(result)
    with Store(redis_server.url).client() as client:
        assert read_evidence(client, incident, topology) is None
        DROPS.add(client, result, 60)
        flows.write(client, START, site.verdicts(0, START), 60)
        evidence = read_evidence(client, incident, topology)
    assert [peer["title"] for peer in evidence["peers"]] == compared
    assert "Evidence" in incident_report(incident, evidence, None)["ticket"]


def test_each_candidate_of_a_black_hole_gets_its_checks_and_a_command_that_is_safe_to_paste():
    group = [{"from": "agg1", "to": "tor2"}, {"from": "agg1", "to": "x; $(y)"}]
    entries = [blame(*link.values(), candidates=group, reason="black_hole") for link in group]
    entries[0]["from_port"] = "swp1,swp2"
    report = incident_report(incident_of(ranking(0, *entries)), None, "staging")
    assert report["headline"].endswith("is a black hole")
    assert [check["where"] for check in report["checks"]][:3] == [
        "agg1 swp1, swp2 (each cable)",
        "tor2, the port facing agg1",
        "agg1, the port facing x; $(y)",
    ]
    words = shlex.split(report["maintenance_commands"][1])
    assert (words[3:5], words[-2:]) == (["agg1", "x; $(y)"], ["--fabric", "staging"])


def test_a_name_is_never_taken_for_an_option_of_the_command():
    report = incident_report(incident_of(ranking(0, blame("--redis=x"))), None, None)
    assert report["maintenance_commands"][0].endswith(" -- --redis=x tor2")

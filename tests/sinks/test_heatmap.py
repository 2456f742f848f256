import pytest

from dropvote.incidents import OPEN, Incident, faults_in
from dropvote.topology import Cable, Device, Topology
from sinks.web.heatmap import heat_map
from sinks.web.layout import MAX_ROW
from tests.support.sink import blame, ranking


def fabric(cables, hosts):
    names = dict.fromkeys(name for cable in cables for name in cable)
    devices = [Device(name, "host" if name in hosts else "switch") for name in names]
    return Topology(devices, [Cable(*cable) for cable in cables])


def clos(pods, racks, hosts):
    tors = [(pod, f"tor{pod}.{rack}") for pod in range(pods) for rack in range(racks)]
    down = [(f"{tor}-h{n}", tor) for _, tor in tors for n in range(hosts)]
    up = [(tor, f"agg{pod}.{n}") for pod, tor in tors for n in range(2)]
    up += [(f"agg{pod}.{n}", "core") for pod in range(pods) for n in range(2)]
    return fabric(down + up, {host for host, _ in down})


def labels(drawn, row):
    return [box["label"] for box in drawn["boxes"] if drawn["rows"][box["row"]] == row]


def blamed_lines(drawn):
    lines = [line for line in drawn["lines"] if line["suspect"]]
    return [tuple(drawn["boxes"][n]["label"] for n in line["boxes"]) for line in lines]


def test_a_few_hosts_are_drawn_one_by_one_in_natural_order():
    drawn = heat_map(ranking(0), clos(1, 1, 11))
    assert drawn["rows"] == ["Tier 2", "Tier 1", "ToR", "Hosts"]
    assert labels(drawn, "Hosts") == [f"tor0.0-h{n}" for n in range(11)]


def test_many_hosts_fold_into_racks_and_a_blamed_host_link_still_shows():
    drawn = heat_map(ranking(0, blame("tor1.3", "tor1.3-h7")), clos(2, 20, 40))
    assert labels(drawn, "Racks") == ["40 hosts"] * 40
    assert blamed_lines(drawn) == [("tor1.3", "40 hosts")]


@pytest.mark.parametrize("pods", [3, 100])
def test_a_row_too_long_folds_all_but_the_switches_that_matter(pods):
    drawn = heat_map(ranking(0, blame("agg2.1", "tor2.9")), clos(pods, 30, 2))
    assert max(len(labels(drawn, row)) for row in drawn["rows"]) <= MAX_ROW
    assert blamed_lines(drawn) == [("agg2.1", "tor2.9")]
    assert all(0 < box["x"] < 1 for box in drawn["boxes"])


def test_a_blamed_address_that_the_topology_lacks_is_drawn_apart():
    drawn = heat_map(ranking(0, blame("core", "172.16.0.9")), clos(1, 1, 1))
    assert labels(drawn, "No tier") == ["172.16.0.9"]
    assert blamed_lines(drawn) == [("core", "172.16.0.9")]


@pytest.mark.parametrize("hosts", ["", "a", "ab", "abc"])
def test_an_odd_topology_still_draws_every_device(hosts):
    topology = fabric([("a", "b"), ("b", "b"), ("c", "d")], set(hosts))
    drawn = heat_map(ranking(0, blame("a", "b")), topology)
    assert sorted(box["label"] for box in drawn["boxes"]) == ["a", "b", "c", "d"]
    assert blamed_lines(drawn) == [("a", "b")]


def test_with_no_topology_links_run_downward():
    drawn = heat_map(ranking(0, blame("b", "c"), blame("a", "b"), blame("x", "b")), None)
    assert {box["label"]: box["row"] for box in drawn["boxes"]} == {"a": 0, "x": 0, "b": 1, "c": 2}


def opened(topology, drawn, label):
    span = next(box["span"] for box in drawn["boxes"] if box["label"] == label)
    return heat_map(ranking(0), topology, opened=tuple(span))


def test_folded_pods_have_names_and_open_down_to_a_host():
    topology = clos(100, 60, 2)
    pods = opened(topology, heat_map(ranking(0), topology), "pods 5-8")
    assert labels(pods, "ToR") == ["pod 5", "pod 6", "pod 7", "pod 8"]
    pod = opened(topology, pods, "pod 6")
    assert labels(pod, "Tier 1") == ["agg5.0", "agg5.1"]
    run = opened(topology, pod, "tor5.3…tor5.5")
    assert labels(run, "ToR") == ["tor5.3", "tor5.4", "tor5.5"]
    assert labels(run, "Hosts")[:2] == ["tor5.3-h0", "tor5.3-h1"]
    assert len(run["cables"]) == 6 + 6 + 2


def test_a_box_that_the_topology_no_longer_has_opens_nothing():
    topology = clos(1, 2, 2)
    assert heat_map(ranking(0), topology, opened=("a", "b")) == heat_map(ranking(0), topology)


def test_the_numbers_are_those_of_the_incidents_and_new_suspects_come_after():
    first, second, new = blame("a", "b", 1), blame("c", "d", 50), blame("e", "f", 99)
    clearing = blame("x", "y")
    incidents = [
        Incident.begin(*faults_in(ranking(0, entry)), 0, 30)._replace(id=entry["from"], status=OPEN)
        for entry in (first, clearing, second)
    ]
    drawn = heat_map(ranking(0, new, second, first), None, incidents)
    assert {line["from"]: line["suspect"] for line in drawn["lines"]} == {"a": 1, "c": 3, "e": 4}
    assert [suspect["incident"] for suspect in drawn["suspects"]] == ["a", "c", None]


def test_new_suspects_are_numbered_by_the_packets_that_they_lose():
    mice, bulk = blame("a", "b", 99, lost_per_second=3), blame("c", "d", 4, lost_per_second=80)
    drawn = heat_map(ranking(0, mice, bulk), None)
    assert {line["from"]: line["suspect"] for line in drawn["lines"]} == {"c": 1, "a": 2}

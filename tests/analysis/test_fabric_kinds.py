"""The default blame on each kind of fabric in docs/fabrics.md."""

from pathlib import Path

import pytest

from dropvote.analysis import Analyzer
from dropvote.eventfiles import read_events
from dropvote.topology import Cable, Topology, load_topology
from tests.support.model.fabric import Shape, evidence
from tests.support.model.kinds import LEAF_SPINE, Kind

FILES = Path(__file__).parent / "fabrics"
RATE = 0.01
UPLINK, DOWNLINK, HOST_LINK = ("t1", "a0"), ("a2", "t3"), ("h5", "t1")
UPLINKS = {("t1", f"a{n}") for n in range(LEAF_SPINE.aggs)}
KINDS = {
    "routed": Kind(),
    "bridged racks": Kind(bridged_racks=True),
    "bridging leaves": Kind(hidden="t"),
    "bridging leaves, three tiers": Kind(Shape(hosts=4), hidden="t"),
    "routers that answer twice": Kind(twice="ta"),
    "listed gateway": Kind(gateway="listed"),
    "unlisted gateway": Kind(gateway="unlisted"),
    "MLAG": Kind(mlag=True, bridged_racks=True),
    "pilot": Kind(listed_racks=("t0", "t1")),
    "pilot, three tiers": Kind(Shape(hosts=4), listed_racks=("t0", "t1")),
}
VAGUE_KINDS = {
    "hidden spines": Kind(hidden="a"),
    "hidden spines and a gateway": Kind(hidden="a", gateway="unlisted"),
    "only the first leaf routes": Kind(hidden="a", first_hop_only=True),
    "MLAG and a listed gateway": Kind(mlag=True, gateway="listed"),
    "MLAG and an unlisted gateway": Kind(mlag=True, gateway="unlisted"),
    "MLAG, bridging": Kind(mlag=True, hidden="t"),
    "EVPN": Kind(mlag=True, hidden="a", gateway="listed", bridged_racks=True),
}


def ranking_of(topology, events):
    return Analyzer(topology).analyze(evidence(events)).ranking


def rates(ranking):
    assert ranking["blamed_switches"] == []
    assert not ranking["completeness"]["paths_unusable"]
    return {(entry["from"], entry["to"]): entry["drop_rate"] for entry in ranking["blamed"]}


def blamed(kind, *faults):
    return rates(ranking_of(kind.topology, kind.events(dict.fromkeys(faults, RATE))))


@pytest.mark.parametrize("name", KINDS | VAGUE_KINDS)
def test_nothing_is_blamed_in_a_healthy_fabric(name):
    assert blamed((KINDS | VAGUE_KINDS)[name]) == {}


@pytest.mark.parametrize("fault", [UPLINK, DOWNLINK, HOST_LINK], ids="-".join)
@pytest.mark.parametrize("name", KINDS)
def test_the_lossy_link_is_blamed_alone_at_about_its_rate(name, fault):
    assert blamed(KINDS[name], fault) == {fault: pytest.approx(RATE, rel=0.5)}


@pytest.mark.parametrize("name", VAGUE_KINDS)
def test_where_traces_cannot_tell_links_apart_the_lossy_one_is_among_few_candidates(name):
    kind = VAGUE_KINDS[name]
    leaves = {"t0", "t1"} if kind.mlag else {"t1"}
    spines = {"a0", "a1", "a2"} if "a" in kind.hidden else {"a0"}
    assert set(blamed(kind, UPLINK)) == {(leaf, spine) for leaf in leaves for spine in spines}
    assert set(blamed(kind, HOST_LINK)) == {("h5", leaf) for leaf in leaves}


@pytest.mark.parametrize("faults", [{}, {UPLINK: RATE}])
def test_a_fabric_that_no_trace_shows_is_never_healthy(faults):
    kind = Kind(hidden="ta")
    ranking = ranking_of(kind.topology, kind.events(faults))
    assert ranking["completeness"]["paths_unusable"]
    assert {(entry["from"], entry["to"]) for entry in ranking["blamed"]} <= (
        UPLINKS if faults else set()
    )


def test_a_topology_that_is_out_of_date_is_never_healthy():
    kind = Kind()
    moved = {"t0": "t1", "t1": "t0"}
    cables = [Cable(a, moved.get(b, b)) for a, b, *_ in kind.topology.cables]
    ranking = ranking_of(
        Topology(kind.topology.devices.values(), cables), kind.events({}, noise=1e-4)
    )
    assert ranking["completeness"]["paths_unusable"]
    assert ranking["blamed"] == []


@pytest.mark.parametrize(
    ("name", "links"),
    [
        ("agent-fqdn", ["srv2-1 leaf2"]),
        ("bridged-rack", ["srv2-1 leaf2"]),
        ("l2-tor", ["leaf2 spine1"]),
        ("mlag-peer-link", []),
        ("vxlan-anycast", ["srv2-1 leaf2"]),
        ("vxlan-hidden-spine", ["leaf2 spine1", "leaf2 spine2"]),
    ],
)
def test_saved_epochs_with_a_tenth_lost_on_one_link_or_none(name, links):
    events = read_events([FILES / f"{name}.jsonl.gz"], pytest.fail)
    ranking = ranking_of(load_topology(FILES / f"{name}.topology.json.gz"), events)
    assert rates(ranking) == {tuple(link.split()): pytest.approx(0.1, rel=0.3) for link in links}

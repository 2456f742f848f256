"""Tiers, from the shape of a fabric or from its file."""

import pytest

from dropvote.errors import UserError
from dropvote.topology import Cable, Topology, topology_from_json, topology_to_json
from tests.support.model.fabric import Shape, network, pilot, topology

TIERS = {"h": 0, "t": 1, "a": 2, "c": 3}


@pytest.mark.parametrize("planes", [False, True])
@pytest.mark.parametrize("racks", [["t0"], ["t0", "t1"], ["t0", "t5"], ["t0", "t5", "t9"]])
def test_leaves_whose_hosts_are_not_listed_are_still_leaves(racks, planes):
    fabric = pilot(topology(Shape(pods=3, planes=planes)), *racks)
    assert fabric.tiers == {name: TIERS[name[0]] for name in fabric.devices}
    assert len(set(fabric.pods.values())) == 3


def test_peer_links_do_not_hide_the_leaves_of_a_pilot():
    whole = topology(Shape(pods=1, cores=0))
    peers = [Cable("t0", "t1"), Cable("t2", "t3"), Cable("a0", "a1")]
    fabric = pilot(Topology(whole.devices.values(), whole.cables + peers), "t0")
    assert fabric.tiers == {name: TIERS[name[0]] for name in fabric.devices}


def test_cores_stay_on_top_when_a_cable_joins_the_pods_below_them():
    whole = topology(Shape())
    assert Topology(whole.devices.values(), [*whole.cables, Cable("a0", "a4")]).tiers["c0"] == 3


def over_one_pod(**top):
    data = topology_to_json(network(("h0", "t0"), ("t0", "a0")))
    data["devices"].append({"role": "switch", **top})
    data["links"].append({"a": "a0", "b": top["name"]})
    return topology_from_json(data)


def test_over_a_single_pod_a_name_or_a_given_tier_tells_a_core_from_a_leaf():
    assert over_one_pod(name="oak").tiers["oak"] == 1
    assert over_one_pod(name="core1").tiers["core1"] == 3
    assert over_one_pod(name="oak", tier=3).tiers["oak"] == 3
    assert over_one_pod(name="core1", tier="1").tiers["core1"] == 1


def test_a_given_tier_is_saved():
    saved = topology_to_json(over_one_pod(name="oak", tier=3))
    assert [device.get("tier") for device in saved["devices"]] == [None, None, None, 3]


@pytest.mark.parametrize("tier", [0, 10, "leaf", 1.5, True, [1]])
def test_a_tier_that_is_no_small_number_is_refused(tier):
    with pytest.raises(UserError, match='the tier of "oak" must be from 1, for a leaf, to 9'):
        over_one_pod(name="oak", tier=tier)

"""One device or port under two spellings, two devices under one name, and doubtful roles."""

import json

import pytest

from dropvote.errors import UserError
from dropvote.topology import Cable, Device, Topology
from dropvote.topology.checks import check_topology
from tests.support.cabling import chassis, export, lldp, netbox, pairs, roles


def ends(topology):
    return sorted(" ".join(map(str, cable[:4])) for cable in topology.cables)


@pytest.mark.parametrize(
    ("listed", "announced"),
    [
        ("leaf1", "LEAF1.example.net"),
        ("leaf1.example.net", "leaf1"),
        ("leaf1.pod2", "Leaf1.pod2.example.net."),
    ],
)
def test_a_device_is_one_whatever_its_case_and_domain(load, write, notes, listed, announced):
    cables = write("c.csv", netbox((f"{listed} Ethernet1/1", "srv1 eno1")))
    seen = write("SRV1.json", lldp(("eno1", chassis(announced, address="10.0.0.1"), "Eth1/1")))
    topology = load(seen, cables)
    assert ends(topology) == [f"{listed} srv1 Ethernet1/1 eno1"]
    assert topology.owners == {"10.0.0.1": (listed,)}
    assert f"{announced} for {listed}" in " ".join(notes)


def test_dotted_names_stay_apart_and_a_short_one_is_not_guessed(load, write, notes):
    cables = netbox(("leaf1.east swp1", "srv1 eno1"), ("leaf1.west swp1", "srv2 eno1"))
    east = lldp(("eno1", chassis("leaf1.east.example.net", "1"), "swp1"))
    short = lldp(("eno1", chassis("leaf1", "2"), "swp2"))
    topology = load(write("c.csv", cables), write("srv1.json", east), write("srv3.json", short))
    assert pairs(topology) == ["leaf1-srv3", "leaf1.east-srv1", "leaf1.west-srv2"]
    assert "Kept apart, though their names are alike: leaf1.east, leaf1.west, leaf1" in notes[-3]
    assert "similar_names" in [finding.kind for finding in check_topology(topology)]


def test_within_a_file_case_is_forgiven_unless_it_declares_both_devices(load, write):
    cables = netbox(("leaf1 swp1", "srv1 eno1"), ("Leaf1 swp2", "srv2 eno1"))
    assert pairs(load(write("c.csv", cables))) == ["leaf1-srv1", "leaf1-srv2"]
    lab = "topology: {nodes: {a: {}, A: {}}, links: [{endpoints: [a:e1, A:e1]}]}"
    assert pairs(load(write("lab.yml", lab))) == ["A-a"]


def test_check_finds_one_device_under_two_domains_by_the_port_they_share():
    devices = [Device(name, "switch") for name in ("leaf1.prod", "leaf1.mgmt", "spine")]

    def similar(port):
        cables = [Cable("spine", "leaf1.prod", "swp1"), Cable("spine", "leaf1.mgmt", port)]
        findings = check_topology(Topology(devices, cables))
        return [finding.devices for finding in findings if finding.kind == "similar_names"]

    assert (similar("swp1"), similar("swp2")) == ([["leaf1.prod", "leaf1.mgmt"]], [])


@pytest.mark.parametrize(
    ("port", "other"),
    [
        ("Ethernet1/1", "ETH 1/1"),
        ("TenGigabitEthernet1/0/1", "Te1/0/1"),
        ("HundredGigE0/0/0/1", "Hu0/0/0/1"),
        ("ethernet-1/1", "e1-1"),
        ("xe-0/0/1", "xe-0/0/1.0"),
        ("Ethernet1", "Ethernet1 (uplink)"),
    ],
)
def test_an_address_finds_its_port_under_another_spelling(load, write, port, other):
    cables = write("c.csv", netbox((f"leaf1 {port}", "spine1 swp1")))
    addresses = write("a.csv", f"device,port,address\nLEAF1.example.net,{other},10.0.0.1\n")
    assert load(cables, addresses=[addresses]).cables[0].a_address == "10.0.0.1"


def test_sonics_eth0_is_not_its_ethernet0(load, write):
    cables = write("c.csv", netbox(("leaf1 Ethernet0", "spine1 swp1")))
    addresses = write("a.csv", "device,port,address\nleaf1,eth0,10.0.0.1\n")
    assert load(cables, addresses=[addresses]).cables[0].a_address is None


@pytest.mark.parametrize(
    ("up", "down"),
    [
        ([("etp10", "leaf1:Ethernet8"), ("etp9", "")], [("etp3", ""), ("etp4", "")]),
        ([("b", "Ethernet36"), ("c", "Ethernet32")], [("y", "Ethernet12"), ("z", "Ethernet8")]),
    ],
)
def test_parallel_cables_that_both_ends_announce_by_alias_are_kept_once(load, write, up, down):
    leaf = [("Ethernet8", chassis("spine1"), *up[0]), ("Ethernet12", chassis("spine1"), *up[1])]
    spine = [("Ethernet32", chassis("leaf1"), *down[0]), ("Ethernet36", chassis("leaf1"), *down[1])]
    files = (
        write("leaf1.json", lldp(*leaf, kind="local")),
        write("spine1.json", lldp(*spine, kind="local")),
    )
    assert ends(load(*files)) == [
        "leaf1 spine1 Ethernet12 Ethernet32",
        "leaf1 spine1 Ethernet8 Ethernet36",
    ]


def test_a_cable_list_overrules_the_alias_that_a_host_hears(load, write):
    cables = write("c.csv", netbox(("leaf1 Ethernet8", "srv1 eno1")))
    heard = write("srv1.json", lldp(("eno1", chassis("leaf1"), "etp3"), kind="local"))
    assert ends(load(cables, heard)) == ["leaf1 srv1 Ethernet8 eno1"]


def test_netboxs_labels_and_asset_tags_are_no_part_of_a_name(load, write):
    cables = write("c.csv", export('"leaf1 (A7, rack 2)",swp1 (blue),srv1 (A8),eno1'))
    addresses = write("a.csv", "IP Address,Interface,Parent\n10.0.0.1/31,swp1 (blue),leaf1 (A7)\n")
    topology = load(cables, addresses=[addresses])
    assert topology.cables == [Cable("leaf1", "srv1", "swp1", "eno1", "10.0.0.1")]


def test_namesakes_in_netbox_are_told_apart_by_site_or_asset_tag(load, write, notes):
    north = write("n.csv", export("leaf1,swp1,srv1,eno1,North Hall,North Hall"))
    south = write("s.csv", export("leaf1,swp1,srv2 (A),eno1,S,S", "leaf1,swp2,srv2 (B),eno1,S,S"))
    assert pairs(load(north, south)) == [
        "leaf1.north-hall-srv1",
        "leaf1.s-srv2.a",
        "leaf1.s-srv2.b",
    ]
    assert "apart by site or asset tag: leaf1.north-hall, leaf1.s" in notes[0]
    tagged = write("a.csv", "IP Address,Parent\n10.0.0.1,srv2 (B)\n10.0.0.2,leaf1\n")
    assert load(north, south, addresses=[tagged]).owners == {"10.0.0.1": ("srv2.b",)}
    assert "left out the addresses of leaf1, since several" in " ".join(notes)
    with pytest.raises(UserError, match=r'line 2: "leaf1" may be any of leaf1\.north-hall, leaf1'):
        load(north, south, addresses=[write("b.csv", "device,address\nleaf1,10.0.0.1\n")])


def test_with_no_site_columns_a_port_in_two_rows_is_reported(load, write, notes):
    load(write("c.csv", export("leaf1,swp1,srv1,eno1", "leaf1,swp1,srv2,eno1")))
    assert "in more than one row: leaf1 swp1" in notes[0]


@pytest.mark.parametrize(
    ("first", "second", "devices"),
    [
        (("localhost", "1", "172.17.0.1", "eno1"), ("localhost", "2", "172.17.0.1", "eno2"), 3),
        (("localhost", "1", None, "eno1"), ("localhost.localdomain", "2", None, "eno1"), 3),
        (("db", "1", "10.0.0.1", "eno1"), ("DB", "2", "10.0.0.2", "eno2"), 3),
        (("db", "1", None, "eno1"), ("db", "2", None, "eno1"), 3),
        (("db", "1", "10.0.0.1", "eno1"), ("db", "2", "10.0.0.1", "eno2"), 2),
        (("esx", "vmnic0", None, "vmnic0"), ("esx", "vmnic1", None, "vmnic1"), 2),
    ],
)
def test_two_chassis_ids_are_two_devices_unless_they_may_be_one_hosts_cards(
    load, write, notes, first, second, devices
):
    seen = [(f"swp{n}", chassis(*far[:3]), far[3]) for n, far in enumerate((first, second))]
    assert len(load(write("leaf1.json", lldp(*seen))).devices) == devices
    assert any(first[0] in note and not note.startswith("Guessed") for note in notes)


def test_a_switch_with_a_default_name_takes_the_name_of_its_own_file(load, write):
    spine = lldp(("swp1", chassis("sonic", "1"), "swp9"), ("swp2", chassis("sonic", "2"), "swp9"))
    by_chassis = lldp(("swp9", chassis("spine1"), "swp1"), local=chassis("sonic", "1"))
    by_cable = lldp(("swp9", chassis("spine1"), "swp2"))
    files = {"spine1.json": spine, "leaf1.json": by_chassis, "leaf2.json": by_cable}
    assert pairs(load(*map(write, files, files.values()))) == ["leaf1-spine1", "leaf2-spine1"]


def test_a_server_that_calls_itself_a_bridge_is_a_host_and_the_first_guess_listed(
    load, write, notes
):
    seen = [(f"swp{n}", chassis(f"db{n}", capability="Station"), "eth0") for n in range(9)]
    seen.append(("swp9", chassis("k8s-a", capability="Bridge"), "eth0"))
    assert roles(load(write("leaf1.json", lldp(*seen))))["k8s-a"] == "host"
    assert "Guessed that these are hosts: k8s-a, db0" in " ".join(notes)


def test_a_network_os_may_play_a_server(load, write, notes):
    links = [
        {"endpoints": [f"{name}:eth1", f"leaf1:eth{n}"]}
        for n, name in enumerate(["host1", "ce", "spine1"])
    ]
    nodes = dict.fromkeys(["leaf1", "host1", "ce", "spine1"])
    lab = {"topology": {"defaults": {"kind": "ceos"}, "nodes": nodes, "links": links}}
    assert roles(load(write("lab.json", json.dumps(lab))))["host1"] == "host"
    assert "hosts: host1." in notes[0]
    assert "switches: ce." in notes[1]


@pytest.mark.parametrize("stand_in", ['park [function="fake"]', "node [function=Fake]"])
def test_a_stand_in_is_left_out_with_its_cables(load, write, notes, stand_in):
    text = f"graph {{ leaf1:1 -- spine1:1; {stand_in}; leaf1:9 -- park:1; spine1:9 -- park:2 }}"
    topology = load(write("g.dot", text))
    assert (list(topology.devices), pairs(topology)) == (["leaf1", "spine1"], ["leaf1-spine1"])
    assert "stand-ins" in notes[0]


@pytest.mark.parametrize(
    "between",
    [
        ["A,Rear Splice,B,Rear Splice"],
        ["A,1 rear,B,1 rear", "A,2 rear,B,2 rear"],
        ["A,Port 1,B,Port 1", "A,Port 2,B,Port 2"],
        ["A,MPO1,B,MPO1"],
    ],
)
def test_an_exports_panels_are_known_by_a_rear_port_or_their_names(load, write, notes, between):
    a, b = ("oak", "elm") if "Rear" in between[0] else ("pp-a", "R2 Patch Panel")
    rows = [row.replace("A,", f"{a},").replace("B,", f"{b},") for row in between]
    for n in (1, 2):
        rows += [f"leaf{n},Ethernet49,{a},Port {n}", f"{b},Port {n},spine1,Ethernet{n}"]
    assert ends(load(write("c.csv", export(*rows, "pp-web1,eno1,leaf1,Ethernet1")))) == [
        "leaf1 spine1 Ethernet49 Ethernet1",
        "leaf2 spine1 Ethernet49 Ethernet2",
        "pp-web1 leaf1 eno1 Ethernet1",
    ]
    assert f"for patch panels, and no hops: {a}, {b}." in notes[0]


def test_a_name_that_no_file_could_hold_is_refused(load, write):
    with pytest.raises(UserError, match="not valid Unicode"):
        load(write("leaf1.json", lldp(("swp1", chassis("spine\ud800"), "swp2"))))


def test_a_given_tier_survives_an_import(load, write):
    text = (
        "devices: [{name: a, role: switch, tier: 2}, {name: b, role: host}]\nlinks: [{a: a, b: b}]"
    )
    assert load(write("t.yaml", text)).tiers == {"a": 2, "b": 0}

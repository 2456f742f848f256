"""Files as other tools write them."""

import csv
import json
from pathlib import Path

import pytest

from dropvote.errors import UserError
from dropvote.topology import Cable
from tests.support.cabling import pairs, roles

FILES = Path(__file__).parent / "files"
ROLES = {"ash": "switch", "elm": "switch", "oak": "switch", "wren": "host", "kite": "host"}
PAIRS = ["ash-oak", "ash-wren", "elm-kite", "elm-oak", "elm-wren"]
EXPORT = "ID,Termination A,Termination B,Device A,Device B\n"


def ends(topology):
    return [cable[:4] for cable in topology.cables]


@pytest.mark.parametrize(
    "name",
    ["avd.csv", "sonic-mgmt.csv", "suzieq.csv", "export-fr.csv", "netlab.dot", "batfish.json"],
)
def test_each_tools_file_gives_the_same_fabric(load, notes, name):
    topology = load(name)
    assert (roles(topology), pairs(topology)) == (ROLES, PAIRS)
    assert not any("more than one row" in note for note in notes)


def test_a_cable_list_may_be_saved_as_json(load, write):
    rows = list(csv.DictReader((FILES / "suzieq.csv").read_text().splitlines()))
    assert ends(load(write("lldp.json", json.dumps(rows)))) == ends(load("suzieq.csv"))


@pytest.mark.parametrize("name", ["avd.csv", "batfish.json"])
def test_a_file_may_be_copied_with_its_markdown_fence(load, write, name):
    assert pairs(load(write(name, f"```text\n{(FILES / name).read_text()}```\n"))) == PAIRS


def test_one_name_in_two_unicode_spellings_is_one_device(load, write):
    text = "Device A,Device B\nl\u00e9af,srv1\nle\u0301af,srv2\n"
    assert pairs(load(write("a.csv", text))) == ["léaf-srv1", "léaf-srv2"]


def test_a_port_seen_as_a_mac_address_is_named_by_its_own_row(load):
    assert load("suzieq.csv").ports("ash", "wren") == ("swp5", "eno1")


@pytest.mark.parametrize(
    ("near", "far", "expected"),
    [
        ("e1", '"p1,p2"', [("e1", "p1"), ("e1", "p2")]),
        ('"e1, e2"', "p1", [("e1", "p1"), ("e2", "p1")]),
        ('"e1,e2"', '"p1,p2"', [("e1", "p1"), ("e2", "p2")]),
        ('"e1,e2,e3"', '"p1,p2"', [("e1", None), ("e2", None), ("e3", None)]),
    ],
)
def test_several_ports_at_an_end_are_several_cables(load, write, near, far, expected):
    topology = load(write("a.csv", f"{EXPORT}1,{near},{far},spine1,leaf1\n"))
    assert [cable[2:4] for cable in topology.cables] == expected


def test_each_joined_port_gets_its_own_address(load, write):
    cables = write("a.csv", f'{EXPORT}1,e1,"p1,p2",spine1,leaf1\n')
    addresses = write("ip.csv", "device,port,address\nleaf1,p1,10.0.0.1\nleaf1,p2,10.0.0.3\n")
    topology = load(cables, addresses=[addresses])
    assert [cable.b_address for cable in topology.cables] == ["10.0.0.1", "10.0.0.3"]


def test_a_status_that_is_not_known_is_kept_aloud(load, write, notes):
    text = (FILES / "export-fr.csv").read_text().replace("Planifié", "Démonté")
    assert "elm-lark" in pairs(load(write("a.csv", text)))
    assert "whose status is Démonté" in notes[0]


def test_a_subnet_is_no_device_and_its_labels_are_addresses(load):
    topology = load("netlab.dot")
    assert topology.devices["ash"].addresses == ("10.0.0.1", "10.1.0.1")


def test_routing_sessions_among_cables_are_left_out(load, write, notes):
    text = 'graph { leaf1 -- spine1; leaf2 -- spine1; leaf1 -- leaf2 [label="iBGP"] }'
    assert pairs(load(write("a.dot", text))) == ["leaf1-spine1", "leaf2-spine1"]
    assert "routing sessions" in notes[0]


def test_switches_of_different_vendors_make_one_fabric(load, write):
    ash = write("ash.xml", (FILES / "junos.xml").read_text())
    topology = load(ash, write("elm.json", (FILES / "eos.json").read_text()))
    assert (roles(topology), pairs(topology)) == (ROLES, PAIRS)
    assert topology.ports("ash", "oak") == ("et-0/0/48", "Ethernet1")


def test_junos_json_is_read_as_its_xml_is(load, write):
    fields = {"local-port-id": "et-0/0/1", "remote-system-name": "oak", "remote-port-id": "swp1"}
    item = {f"lldp-{key}": [{"data": value}] for key, value in fields.items()}
    text = json.dumps({"lldp-neighbors-information": [{"lldp-neighbor-information": [item]}]})
    assert ends(load(write("ash.json", text))) == [("ash", "oak", "et-0/0/1", "swp1")]


def test_eos_in_detail_and_in_the_reply_of_its_api(load, write):
    info = {
        "systemName": "oak",
        "chassisId": "0200.0000.0003",
        "managementAddresses": [{"address": "10.0.0.3"}],
        "neighborInterfaceInfo": {"interfaceIdType": "interfaceName", "interfaceId": '"swp1"'},
    }
    seen = {"Ethernet1": {"lldpNeighborInfo": [info]}, "Ethernet2": {"lldpNeighborInfo": []}}
    reply = {"result": [{"hostname": "elm"}, {"lldpNeighbors": seen}]}
    topology = load(write("reply.json", json.dumps(reply)))
    assert topology.cables == [Cable("elm", "oak", "Ethernet1", "swp1")]
    assert topology.owners == {"10.0.0.3": ("oak",)}


def test_sonic_gives_its_live_cables_and_its_routed_addresses(load, notes):
    topology = load("config_db.json")
    assert topology.cables == [
        Cable("elm", "oak", "Ethernet0", "Ethernet4", "10.1.0.3"),
        Cable("elm", "wren", "Ethernet8", "eth1"),
    ]
    assert topology.devices["elm"].addresses == ("10.0.0.2", "10.1.0.3", "10.2.0.1")
    assert roles(topology) == {"elm": "switch", "oak": "switch", "wren": "host"}
    assert "shut: Ethernet16" in notes[0]


def test_a_sonic_port_that_a_neighbour_knows_by_its_alias_is_one_cable(load, write):
    oak = {"DEVICE_NEIGHBOR": {"Ethernet4": {"name": "elm", "port": "etp1"}}}
    topology = load("config_db.json", write("oak_config_db.json", json.dumps(oak)))
    assert pairs(topology) == ["elm-oak", "elm-wren"]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", "ID,Pääte A,Pääte B,Tila,Laite A,Laite B\n1,e,e,x,a,b\n", "NetBox to English"),
        ("a.csv", "ID,Gerät A,Gerät B\n1,a,b\n", "switch NetBox to English"),
        ("a.csv", "rack,shelf\n1,2\n", 'Name the columns "Device A"'),
        ("a.txt", " namespace hostname ifname peerHostname\n", "Add `format=csv`"),
        ("a.dot", 'graph { a -- b [color="#b21a1a"]; b -- c [color="#d26400"] }', "sessions"),
        ("a.xml", "<rpc-reply><route-information/></rpc-reply>", "only Junos's `show lldp"),
        ("a.xml", "\n<lldp-neighbors-information>\n<a>", "line 3: not valid XML"),
        ("a.xml", "<lldp-neighbors-information>&x;</lldp-neighbors-information>", "entity"),
        ("a.json", '{"edges": [\n{"node1": {"hostname": "a"}}]}', 'line 2: .*needs "node2"'),
        ("a.json", '{"DEVICE_NEIGHBOR": {"Ethernet0": {}}}', '"Ethernet0" has no "name"'),
    ],
)
def test_a_refusal_gives_the_advice_that_suits_the_file(load, write, name, content, message):
    with pytest.raises(UserError, match=message):
        load(write(name, content))

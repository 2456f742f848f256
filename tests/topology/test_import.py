import gzip
import json
import random
from pathlib import Path

import pytest
from click.testing import CliRunner

from dropvote.cli import cli
from dropvote.errors import UserError
from dropvote.topology import Cable, topology_from_json, topology_to_json
from tests.support.cabling import HEADER, netbox, pairs, roles

FILES = Path(__file__).parent / "files"
ROLES = {"ash": "switch", "elm": "switch", "oak": "switch", "wren": "host", "kite": "host"}
PAIRS = ["ash-oak", "ash-wren", "elm-kite", "elm-oak", "elm-wren"]


@pytest.mark.parametrize("name", ["cables.csv", "export.csv", "fabric.clab.yml"])
def test_each_format_gives_the_same_fabric(load, name):
    topology = load(name)
    assert roles(topology) == ROLES
    assert pairs(topology) == PAIRS


def test_what_netbox_holds_beside_the_network_is_left_out_aloud(load, notes):
    load("export.csv")
    assert "export.csv, line 10: left out a cable with a device at one end only" in notes[0]
    assert "1 planned, 1 power, 1 console" in notes[1]


def test_containerlab_addresses_stay_on_their_ports(load):
    first, second = load("fabric.clab.yml").cables[:2]
    assert first == Cable("ash", "oak", "eth1", "eth1", None, "10.1.0.0")
    assert second == Cable("elm", "oak", "eth1", "eth2", "2001:db8::2", None)


def test_dot_keeps_parallel_cables_and_drops_loops_and_management(load, notes):
    topology = load("fabric.dot")
    assert roles(topology) == ROLES
    assert pairs(topology) == sorted([*PAIRS, "elm-oak"])
    assert topology.ports("oak", "elm") == ("swp2,swp3", "swp1,swp4")
    assert "to itself: oak" in notes[0]
    assert "ivy, moss" in notes[1]


def test_dot_beyond_what_ptm_writes(load, write):
    text = """/* a */ strict Digraph "g" { rankdir=LR; graph [label=<<b>hall 2</b>>]
        # b
        { node [function=spine]; "node"; oak-1 }
        ash:Eth1/1:n -> {"node" oak-1} -> "the \\"elm\\"" [color=red, style=bold][x]
    }"""
    topology = load(write("g.gv", text))
    assert pairs(topology) == ["ash-node", "ash-oak-1", 'node-the "elm"', 'oak-1-the "elm"']
    assert topology.ports("ash", "oak-1") == ("Eth1/1", None)
    assert roles(topology)["node"] == roles(topology)["oak-1"] == "switch"


def test_the_management_network_can_be_kept(load):
    assert load("fabric.dot", keep_management=True).neighbours["ivy"] == ("ash", "kite", "moss")


@pytest.mark.parametrize("port", ["eth0", "mgmt0", "Management1"])
def test_a_management_switch_is_known_by_the_ports_that_reach_it(load, write, port):
    cables = [(f"ash {port}", "ivy 1"), (f"elm {port}", "ivy 2"), ("kite eno9", "ivy 3")]
    topology = load("cables.csv", write("more.csv", netbox(*cables)))
    assert (roles(topology), pairs(topology)) == (ROLES, PAIRS)


def test_eth0_of_a_linux_router_is_an_ordinary_port(load, write):
    cables = [(f"leaf{n} eth0", f"spine eth{n}") for n in (1, 2)]
    cables += [(f"leaf{n} eth1", f"srv{n} eth0") for n in (1, 2)]
    assert len(load(write("frr.csv", netbox(*cables))).cables) == 4


def test_lldp_reports_of_both_ends_make_one_cable(load):
    topology = load("ash.json", "oak.json")
    assert [cable[:4] for cable in topology.cables] == [
        ("ash.example.net", "oak.example.net", "swp1", "Ethernet1"),
        ("ash.example.net", "wren", "swp2", "eno1"),
        ("ash.example.net", "02:00:00:00:00:05", "swp3", "02:00:00:00:01:05"),
    ]
    assert list(roles(topology).values()) == ["switch", "switch", "host", "host"]
    assert topology.devices["oak.example.net"].addresses == ("10.0.0.3",)


def test_an_lldp_file_with_its_own_chassis_and_one_port(load, write):
    own = {"local-chassis": {"chassis": {"fir": {"id": {"type": "mac", "value": "02:00"}}}}}
    port = json.loads((FILES / "ash.json").read_text())["lldp"]["interface"][0]
    text = json.dumps(own) + "\n" + json.dumps({"lldp": {"interface": port}})
    assert pairs(load(write("dump.json", text))) == ["fir-oak.example.net"]


def test_cables_are_followed_through_patch_panels(load, write, notes):
    cables = [("pp1 MPO rearport", "pp2 MPO rearport"), ("leaf3 swp1", "pp1 3 frontport")]
    for n in (1, 2):
        cables += [(f"leaf{n} swp1", f"pp1 {n} frontport"), (f"pp2 {n} frontport", f"spine swp{n}")]
    topology = load(write("panels.csv", netbox(*cables)))
    assert [cable[:4] for cable in topology.cables] == [
        ("leaf1", "spine", "swp1", "swp1"),
        ("leaf2", "spine", "swp1", "swp2"),
    ]
    assert "end at a patch panel: leaf3 swp1" in notes[0]


def test_a_breakout_cable_reaches_each_of_its_devices(load, write):
    text = 'Termination A,Termination B,Device A,Device B\nswp1,"eno1,eno2",leaf1,"srv1,srv2"\n'
    assert pairs(load(write("breakout.csv", text))) == ["leaf1-srv1", "leaf1-srv2"]


def test_the_same_cables_in_two_files_count_once(load):
    assert pairs(load("cables.csv", "export.csv")) == PAIRS


def test_patterns_overrule_guessed_roles(load):
    assert roles(load("cables.csv", switches=["k*"], hosts=["oak"])) == {
        **ROLES,
        "kite": "switch",
        "oak": "host",
    }
    with pytest.raises(UserError, match="No device matches"):
        load("cables.csv", hosts=["srv*"])


def test_addresses_go_to_devices_and_ports(load):
    topology = load("cables.csv", addresses=["addresses.csv"])
    assert topology.cables[0][4:] == ("10.1.0.1", "10.1.0.0")
    assert topology.owners["2001:db8::2"] == ("elm",)
    assert topology.devices["wren"].addresses == ("10.2.0.5",)


@pytest.mark.parametrize("title", ["Parent", "Device/VM"])
def test_netboxs_address_export_may_hold_strangers(load, write, notes, title):
    text = (
        f"IP Address,VRF,Status,Interface,{title}\n"
        "10.1.0.1/31,Global,Active,xe-0/0/1,ash\n10.7.0.1/24,Global,Reserved,,\n"
        "10.7.0.2/24,Global,Active,eth0,some-vm\n"
    )
    assert load("cables.csv", addresses=[write("ip.csv", text)]).owners == {"10.1.0.1": ("ash",)}
    assert 'line 4: unknown device "some-vm"' in notes[1]


ENCODINGS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf16": lambda text: text.encode("utf-16"),
    "utf16 with no mark": lambda text: text.encode("utf-16-be"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "blank lines": lambda text: "\n" + text.replace("\n", "\n\n"),
}
SPREADSHEETS = {
    "semicolons": lambda text: text.replace(",", ";"),
    "tabs": lambda text: text.replace(",", "\t"),
    "title row": lambda text: "Cabling of hall 2, March,,\n,,\n" + text,
    "separator row": lambda text: "sep=;\n" + text.replace(",", ";"),
    "empty rows": lambda text: text.replace("\n", "\n,,\n"),
    "upper-case header": lambda text: text[: text.index("\n")].upper() + text[text.index("\n") :],
    "spaces": lambda text: text.replace(",", " , "),
    "header again": lambda text: text + text[: text.index("\n")],
}


@pytest.mark.parametrize("save", ENCODINGS.values(), ids=ENCODINGS)
@pytest.mark.parametrize("name", ["fabric.clab.yml", "fabric.dot", "ash.json", "topology.yaml"])
def test_a_file_reads_the_same_however_it_was_saved(load, write, name, save):
    saved = write(name, save((FILES / name).read_text()))
    assert topology_to_json(load(saved)) == topology_to_json(load(name))


@pytest.mark.parametrize("form", ENCODINGS | SPREADSHEETS)
def test_a_table_reads_the_same_however_it_was_saved(load, write, form):
    save = (ENCODINGS | SPREADSHEETS)[form]
    cables, addresses = (
        write(name, save((FILES / name).read_text())) for name in ("cables.csv", "addresses.csv")
    )
    clean = load("cables.csv", addresses=["addresses.csv"])
    assert topology_to_json(load(cables, addresses=[addresses])) == topology_to_json(clean)


LAB = "topology:\n  nodes:\n    leaf09:\n    srv1:\n  links:\n"


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", HEADER + "\na,dcim.interface,1\n", "a.csv, line 3: side B has no device"),
        ("a.csv", HEADER + "a,,1,b,,2,3\n", "line 2: 7 fields, but the header has 6"),
        ("a.csv", HEADER + 'a,,"1,b,,2\nc,,1,d,,2\n', "line 2: a quoted field runs on"),
        ("a.csv", HEADER.encode() + b"m\xfcnchen,,1,b,,2\n", "line 2: byte 0xfc"),
        ("a.csv", "ID,Termination A,Termination B\n1,e1,e2\n", "line 1: .* export All Data"),
        ("a.csv", HEADER, "found no cable"),
        ("a.dot", 'graph g {\n"a":"1" -- "b":"1"\n"a":"2" -- ]\n}', "a.dot, line 3: not valid DOT"),
        ("a.dot", "graph {\nsubgraph x {\na -- b\nc -- ;\n}\n}", "line 4: .*found ';'"),
        ("a.dot", "graph {\na -- b\n", "line 2: .*found the end of the file"),
        ("a.dot", 'graph {\n"a" -- "b\n"c" -- "d"\n}', "line 3: .*runs on"),
        ("a.dot", "graph " + "{" * 5000, "nest too deeply"),
        ("a.yml", LAB + "  - endpoints: [leaf9:e1, srv1:e1]", 'line 6: .*Did you mean "leaf09"'),
        ("a.yml", LAB + "  - endpoints: [leaf09:e1]", "line 6: a link needs two"),
        ("a.yml", LAB + "  - endpoints: [leaf09, srv1]", "line 6: an endpoint must be"),
        ("a.yml", "topology:\n  nodes: [a]", 'line 1: "nodes" must be a mapping'),
        ("a.yml", "topology:\n\tnodes:", "line 2: not valid YAML"),
        ("a.json", '{"lldp": {\n"interface": [,', "a.json, line 2: not valid JSON"),
        ("a.json", '{"lldp": {"interface": {"e1": 4}}}', 'neighbour on "e1" has no chassis'),
        ("a.txt", "shopping list", "not containerlab YAML"),
        ("a.yml", LAB + "{{- range $i := seq 1 4 }}\n  - a: b", "line 6: this is a Go template"),
        ("a.yml", LAB + '  - endpoints: ["leaf{{ $i }}:e1", srv1:e1]', "a Go template"),
        ("a.dot", "graph {\n{% for n in x %}\n}", "line 2: this is a Jinja template"),
        ("a.yml", LAB + '  - {labels: "{{ .x }}"}', "line 6: a link needs two"),
        ("a.txt", "-----\nLLDP neighbors:\n-----\n", "plain output. Run `lldpctl -f json`"),
        ("a.json", "lldp.eth0.via=LLDP\n", "keyvalue output. Run `lldpctl -f json`"),
        ("a.xml", '<?xml version="1.0"?>\n<lldp label="x">', "XML output"),
        ("a.txt", "Device ID   Local Intf   Hold-time\n", "a switch's table of LLDP"),
        ("a.xlsx", b"PK\x03\x04\x14\x00", "a workbook or a zip file"),
        ("a.yml", "a: b\n---\nc: d", "line 2: .*a second document"),
        ("a.yml", "a: !env B", "the tag !env is not known"),
        ("a.yml", "a: &a [*a]", "no finished anchor"),
        ("a.txt", "\n", "the file is empty"),
    ],
)
def test_a_bad_file_is_named_with_its_line_and_cause(load, write, name, content, message):
    with pytest.raises(UserError, match=message):
        load(write(name, content))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("device,address\nash,10.0.0.1\nelmm,10.0.0.2\n", 'line 3: .*Did you mean "elm"'),
        ("device,address\nash,10.0.0.256\n", "line 2: '10.0.0.256' is not an IP address"),
        ("IP Address,VRF,Status\n10.0.0.1,,Active\n", 'line 1: there is no column "device"'),
    ],
)
def test_a_bad_address_is_named_with_its_line(load, write, content, message):
    with pytest.raises(UserError, match=message):
        load("cables.csv", addresses=[write("ip.csv", content)])


@pytest.mark.parametrize("file", sorted(FILES.iterdir()), ids=lambda file: file.name)
def test_no_damage_to_a_file_gives_a_traceback(load, write, file):
    text, rng = file.read_text(), random.Random(0)
    outcomes = set()
    for _ in range(60):
        start = rng.randrange(len(text))
        patch = rng.choice(["", "", *'"[]{}:,\n', "null", "[]", "7"])
        damaged = write(file.name, text[:start] + patch + text[start + rng.randrange(12) :])
        try:
            load(damaged) if file.stem != "addresses" else load("cables.csv", addresses=[damaged])
        except UserError as error:
            assert file.name in str(error)
            outcomes.add("refused")
        else:
            outcomes.add("read")
    assert "refused" in outcomes


def test_the_command_prints_a_topology_and_keeps_notes_harmless(write):
    file = write("a.csv", netbox(("leaf1 swp1", "srv\x1b[2J eth0")))
    result = CliRunner().invoke(cli, ["topology", "import", str(file)])
    assert list(topology_from_json(json.loads(result.stdout)).devices) == ["leaf1", "srv\x1b[2J"]
    assert "srv\\x1b[2J" in result.stderr

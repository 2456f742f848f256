import json
from pathlib import Path

import pytest
from click.testing import CliRunner

from dropvote.cli import cli
from dropvote.errors import UserError
from dropvote.simulator import SCENARIOS, Simulation
from dropvote.topology import Cable, Device, Topology, load_topology, save_topology
from dropvote.topology.checks import check_topology

SOUND = Simulation(SCENARIOS["demo"]).topology


def changed(devices=(), cables=()):
    return Topology([*SOUND.devices.values(), *devices], [*SOUND.cables, *cables])


def test_yaml_names_stay_text():
    topology = load_topology(Path(__file__).parent / "files/topology.yaml")
    assert topology.cables == [Cable("no", "010", "eth0", "7", None, "10.0.1.1")]
    assert topology.devices["no"] == Device("no", "host", ("10.0.1.2",))


def test_a_saved_topology_loads_unchanged_and_leaves_no_draft(tmp_path):
    save_topology(SOUND, tmp_path / "t.json")
    loaded = load_topology(tmp_path / "t.json")
    assert (loaded.devices, loaded.cables) == (SOUND.devices, SOUND.cables)
    assert [file.name for file in tmp_path.iterdir()] == ["t.json"]


@pytest.mark.parametrize(
    ("device", "link", "message"),
    [
        ('{"name": "tor1", "role": "switch"}', "", 'line 3: "tor1" is listed twice'),
        ('{"name": "h1", "role": "spine"}', "", 'line 3: the role of "h1"'),
        ('{"name": "h1", "role": "host", "addresses": ["x"]}', "", "line 3: 'x' is not an IP"),
        ('{"name": "h1", "role": "host"}', '{"a": "h1", "b": "TOR1"}', 'line 5: .*mean "tor1"'),
        ('{"name": "h1", "role": "host"}', '{"a": "h1" "b": "tor1"}', "line 5: not valid JSON"),
    ],
)
def test_a_bad_topology_is_named_with_its_line(tmp_path, device, link, message):
    file = tmp_path / "t.json"
    file.write_text(
        f'{{"devices": [\n\t{{"name": "tor1", "role": "switch"}},\n\t{device}],\n'
        f'"links": [\n\t{link}]}}'
    )
    with pytest.raises(UserError, match=f"t.json, {message}"):
        load_topology(file)


def switch(name, address="192.0.2.1"):
    return Device(name, "switch", (address,) if address else ())


@pytest.mark.parametrize(
    ("topology", "level", "kind", "devices"),
    [
        (changed([switch("x", None)], [Cable("x", "core1")]), "problem", "no_address", ["x"]),
        (
            changed([switch("x", "172.16.0.1")], [Cable("x", "core1")]),
            "problem",
            "shared_address",
            ["tor1", "x"],
        ),
        (changed([switch("x")]), "problem", "island", ["x"]),
        (changed([switch("oob")], [Cable("oob", "h1")]), "problem", "management", ["oob"]),
        (
            changed([switch("Tor1")], [Cable("Tor1", "agg1")]),
            "problem",
            "similar_names",
            ["tor1", "Tor1"],
        ),
        (Topology([switch("x")], []), "problem", "no_hosts", []),
        (changed(cables=[Cable("h1", "tor2")]), "note", "multi_homed", ["h1"]),
        (changed(cables=[Cable("agg1", "tor1")]), "note", "parallel_cables", ["agg1", "tor1"]),
        (changed(cables=[Cable("tor1", "tor1")]), "note", "loop", ["tor1"]),
        (changed(cables=[Cable("tor1", "tor2", "swp1")]), "note", "shared_port", ["tor1"]),
    ],
)
def test_each_flaw_is_one_finding(topology, level, kind, devices):
    assert [finding[:3] for finding in check_topology(topology)] == [(level, kind, devices)]


def test_only_a_problem_fails_the_command(tmp_path):
    def check(topology, *options):
        save_topology(topology, tmp_path / "t.json")
        return CliRunner().invoke(cli, ["topology", "check", str(tmp_path / "t.json"), *options])

    assert check(changed(cables=[Cable("tor1", "tor1")])).exit_code == 0
    failed = check(changed(cables=[Cable("h1", "h2")]), "--format", "json")
    assert failed.exit_code == 1
    assert json.loads(failed.stdout)["findings"][0]["kind"] == "host_to_host"

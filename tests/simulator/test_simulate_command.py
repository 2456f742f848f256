import json

import pytest
from click.testing import CliRunner

from dropvote.cli import cli
from dropvote.eventfiles import read_events
from dropvote.events import Heartbeat, epoch_of
from dropvote.topology import load_topology


def simulate(directory, *arguments):
    return CliRunner().invoke(cli, ["simulate", "-o", str(directory), *arguments])


def test_it_writes_events_topology_and_truth(tmp_path):
    result = simulate(tmp_path, "--scenario", "demo", "--epochs", "3", "--epoch", "5")
    truth = json.loads(result.stdout)
    assert truth == json.loads((tmp_path / "truth.json").read_text())
    links = set(load_topology(tmp_path / "topology.json").links())
    assert [(link["from"], link["to"]) in links for link in truth["failed"]] == [True] * 3
    events = read_events([tmp_path / "events.jsonl"], pytest.fail)
    assert len({epoch_of(event.ts, 5) for event in events}) == 3


def test_the_same_seed_writes_the_same_bytes(tmp_path):
    for name in "ab":
        simulate(tmp_path / name, "--scenario", "demo", "--seed", "9")
    assert (tmp_path / "a/events.jsonl").read_bytes() == (tmp_path / "b/events.jsonl").read_bytes()


def test_options_vary_the_scenario(tmp_path):
    options = "--failures 2 --drop-rate 5% --where tor-to-host --pods 1 --tors 3 --no-heartbeats"
    failed = json.loads(simulate(tmp_path, *options.split()).stdout)["failed"]
    topology = load_topology(tmp_path / "topology.json")
    assert [(topology.is_host(f["to"]), f["drop_rate"]) for f in failed] == [(True, 0.05)] * 2
    assert sum(map(topology.is_host, topology.devices)) == 3 * 40
    events = list(read_events([tmp_path / "events.jsonl"], pytest.fail))
    assert events and not any(isinstance(event, Heartbeat) for event in events)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--scenario nope", "five-failures"),
        ("--drop-rate 5", "not a rate from 0 to 1"),
        ("--noise nan", "not a rate from 0 to 1"),
        ("--pods 1 --tors 1", "at least 2 racks"),
        ("--hosts-per-tor 999", "Lower --hosts-per-tor"),
        ("--pods 99999", "Lower --pods"),
        ("--failures 5000", "room for 960"),
    ],
)
def test_an_impossible_request_is_refused_before_anything_is_written(tmp_path, options, message):
    result = simulate(tmp_path / "out", *options.split())
    assert result.exit_code != 0
    assert message in result.stderr
    assert not (tmp_path / "out").exists()

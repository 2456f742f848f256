"""`dropvote watch` on real packets."""

import orjson
import pytest
from click.testing import CliRunner

from dropvote.cli import cli
from dropvote.eventfiles import read_events
from dropvote.lab import Lab, Load
from dropvote.lab.clos import LEAF_SPINE
from dropvote.lab.processes import dropvote_command


@pytest.mark.lab
def test_one_host_names_a_lossy_link_with_no_topology_and_saves_its_events(tmp_path):
    with Lab(tmp_path, LEAF_SPINE) as lab:
        lab.start_traffic(Load(120, 25, lasting_connections=24, senders=("h1",), seed=1))
        lab.set_loss(("tor1", "agg2"), 0.02)
        ranges = ["--trace-cidr", lab.clos.cidrs[0], "--epoch", 3]
        peer, saved = lab.clos.address("h3"), tmp_path / "saved.jsonl"
        as_json = lab.start("h1", dropvote_command("watch", *ranges, "--format", "json"))
        narrow = ["--peer", lab.clos.address("h2"), "--duration", 7, "--save", saved]
        as_table = lab.start("h1", dropvote_command("watch", *ranges, *narrow))

        def named():
            rankings = [line for line in as_json.log.split("\n")[:-1] if line.startswith("{")]
            faults = [fault for line in rankings for fault in orjson.loads(line)["faults"]]
            return [
                tuple(lab.topology.owners[place[end]][0] for end in ("from", "to"))
                for fault in faults
                for place in fault.get("candidates", [fault["subject"]])
                if "from" in place
            ]

        as_json.wait_until(lambda: ("tor1", "agg2") in named())
        assert as_json.stop() == 0
        assert as_table.process.wait(60) == 0

    assert "segments sent" in as_table.log
    assert peer not in as_table.log
    flows = {event.flow for event in read_events([saved], pytest.fail) if hasattr(event, "flow")}
    assert {flow.dst for flow in flows} == {lab.clos.address("h2")}


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ([], "--trace-cidr"),
        (["--trace-cidr", "127.0.0.1", "--save", "-"], "name of a file"),
        (["--trace-cidr", "127.0.0.1", "--peer", "db7"], "not a range"),
    ],
)
def test_a_bad_option_is_refused_before_anything_starts(options, said):
    done = CliRunner().invoke(cli, ["watch", *options])
    assert (done.exit_code != 0, said in done.output) == (True, True)

"""Which links are watched, and whether the loss that is promised to show does."""

import json
import subprocess
import sys

import pytest
from click.testing import CliRunner

from benchmarks.coverage import KINDS, trials
from dropvote.analysis.blame import constants
from dropvote.cli import cli
from dropvote.codec import encode_event
from dropvote.coverage import Coverage, RecentTraffic, percent, ruled_out, sensitivity
from dropvote.coverage.sensitivity import least_loss
from dropvote.events import Heartbeat
from dropvote.topology import topology_to_json
from tests.support.answering import LOOPBACK, Answering, clos

FABRIC = clos(tors=3, aggs=2, hosts=2)
AGENTS = ["h0-0", "h0-1", "h1-0", "h1-1"]
EPOCH = 1_800_000_000


def events(epoch=0, agents=AGENTS, start=EPOCH, **options):
    ts = start + 30 * epoch + 29.0
    samples = Answering(FABRIC, LOOPBACK).samples(40, tuple(agents), **options)
    return [
        *(Heartbeat(ts, host, 20_000) for host in agents),
        *(each._replace(ts=ts, weight=5.0) for each in samples),
    ]


def covered(*all_events):
    traffic = RecentTraffic(FABRIC)
    for event in all_events:
        traffic.add(event)
    return Coverage(traffic, 1e-5)


def states(coverage):
    return {each.link: each.state for each in coverage.links if each.state != "watched"}


def test_a_rack_with_no_agent_is_watched_on_the_way_in_only():
    coverage = covered(*events())
    assert coverage.hosts_without_agent == ["h2-0", "h2-1"]
    assert states(coverage) == {
        ("h2-0", "t2a"): "no_agent",
        ("h2-1", "t2a"): "no_agent",
        ("t2a", "a0-0"): "no_flow",
        ("t2a", "a0-1"): "no_flow",
    }
    assert [each.state for each in coverage.links[:5]].count("watched") == 1


def test_a_link_that_one_pair_of_hosts_uses_is_not_watched():
    assert states(covered(*events(agents=["h0-0"])))["t1a", "h1-0"] == "few_flows"


def test_the_links_of_a_silent_spine_are_not_taken_for_idle():
    def silence(hops, switches):
        return [None if s == "a0-1" else hop for hop, s in zip(hops, switches, strict=True)]

    found = states(covered(*events(spoil=silence)))
    assert found["t0a", "a0-1"] == found["a0-1", "t2a"] == "unplaced"


def test_silent_tors_are_filled_in():
    quiet = events(spoil=lambda hops, _: [None, *hops[1:-1]])
    assert covered(*quiet).links == covered(*events()).links


def test_traffic_is_the_mean_of_the_epochs_that_a_host_was_sampled_in():
    link = ("h0-0", "t0a")
    once = covered(*events()).of(link).segments
    assert once == 500 * sum(e.host == "h0-0" for e in events()[4:])
    assert covered(*events(0), *events(3)).of(link).segments == once
    idle = [Heartbeat(EPOCH + 59.0, host, 0) for host in AGENTS]
    assert covered(*events(), *idle).of(link).segments == once / 2


def test_an_agent_that_has_stopped_no_longer_counts_and_a_stranger_is_named():
    stranger = Heartbeat(EPOCH + 1e6, "ahead", 5)
    coverage = covered(*events(0), *events(20, AGENTS[1:]), stranger)
    assert states(coverage)["h0-0", "t0a"] == "no_agent"
    assert (len(coverage.hosts_without_agent), coverage.unlisted_agents) == (3, ["ahead"])


def test_more_flows_more_time_and_less_background_each_show_less_loss():
    usual = least_loss([(100, 500)], 1e-5, 1000)
    assert least_loss([(100, 5000)], 1e-5, 1000) < usual < least_loss([(5000, 10)], 1e-5, 1000)
    assert least_loss([(100, 500)], 1e-5, 1000, 120) < usual < least_loss([(100, 500)], 1e-3, 1000)
    assert least_loss([(1e6, 1e6)], 1e-5, 1000, 10**6) > 1e-5 / 3
    assert least_loss([(1e6, 1)], 1e-5, 1000) is None


def test_it_says_how_much_loss_is_ruled_out():
    coverage = covered(*events())
    one, idle = coverage.of(("t0a", "a0-0")), coverage.of(("t2a", "a0-0"))
    brief, lasting = percent(one.in_an_epoch), percent(one.in_an_hour)
    assert f"a loss of {brief} in any epoch would have shown." in ruled_out([one], 60)["sentence"]
    assert ruled_out([one, idle], 3600)["sentence"].endswith(
        f"or of {lasting} for an hour, would have shown on 1 of its 2 links."
    )
    assert "Too little" in ruled_out([idle], 3600)["sentence"]


def test_a_fault_at_the_promised_rate_is_found_and_one_far_below_it_is_not():
    def found(factor):
        runs = (trials(KINDS["short-flows"], seed, factor=factor, measured=3) for seed in range(4))
        return [is_found for run in runs for *_, is_found in run]

    assert sum(found(1.0)) >= 10
    assert sum(found(0.1)) <= 3


def test_its_constants_are_the_analysiss_and_it_needs_no_numpy():
    assert sensitivity.LEAST_EVIDENCE == constants.LEAST_EVIDENCE
    assert sensitivity.MEMORY_MARGIN >= constants.MEMORY_MARGIN
    assert max(constants.HORIZONS) == sensitivity.LONGEST_HORIZON
    code = "import sys, dropvote.coverage; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.fixture
def run(write):
    file = write("events.jsonl", b"\n".join(map(encode_event, [*events(0), *events(1)])))
    topology = write("topology.json", json.dumps(topology_to_json(FABRIC)))
    return lambda *more: CliRunner().invoke(
        cli, ["coverage", str(file), "--topology", str(topology), *more]
    )


def test_the_command_lists_the_worst_links_first(run):
    lines = run().stdout.splitlines()
    assert lines[0] == "4 of 6 hosts have an agent. These have none: h2-0, h2-1."
    assert lines[1] == "20 of 24 links are watched."
    assert lines[6].split() == ["h2-0", "->", "t2a", "no_agent", "0", "-", "-"]
    assert lines[-1].startswith("4 links are watched as well or better")


def test_the_command_gives_one_devices_links_as_json(run):
    report = json.loads(run("--device", "h0-0", "--format", "json").stdout)
    assert [link["watched"] for link in report["links"]] == [True, True]
    assert all(0 < link["least_loss_hour"] < link["least_loss_epoch"] for link in report["links"])
    assert 'Did you mean "t0a"' in run("--device", "t0").stderr

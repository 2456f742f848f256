import json
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner

from dropvote.analysis.paper import bounds
from dropvote.cli import cli
from dropvote.simulator.fabric import NO_LINK, Fabric
from dropvote.topology import Topology, save_topology
from dropvote.topology.clos import Clos
from dropvote.topology.shape import nearest_clos

SMALL = Clos(pods=3, tors=4, tier1=2, tier2=3, hosts_per_tor=5)


def plan(*arguments):
    return CliRunner().invoke(cli, ["plan", *map(str, arguments)])


@pytest.mark.parametrize(
    ("clos", "rate"),
    [
        (Clos(), 100 / 800 * 8),
        (Clos(tier2=2), 100 / 800 * 2 * 39 / 20),
        (Clos(pods=1, tier2=0), 100 / 800 * 8),
    ],
)
def test_theorem_1_is_bound_by_the_narrower_tier(clos, rate):
    assert bounds.safe_trace_rate(clos, 100) == pytest.approx(rate)


def test_linuxs_limit_for_each_host_leaves_one_trace_a_second_for_each_spine():
    shape = ("--tier2", 0, "--tors", 8, "--tier1", 2, "--hosts-per-tor", 4)
    limited = json.loads(plan(*shape, "--format", "json").stdout)
    assert limited["host_limit"] == {"replies": 1, "traces": 2}
    assert "up to 2 whole traces a second" in plan(*shape).stdout
    assert "whole traces" not in plan(*shape, "--icmp-host-limit", 0).stdout


def test_counted_replies_are_those_of_routed_traces():
    fabric, rng, each = Fabric(SMALL), np.random.default_rng(0), 2000
    src = np.repeat(np.arange(SMALL.hosts), each)
    dst = (src + 5 * rng.integers(1, SMALL.racks, size=len(src))) % SMALL.hosts
    links = fabric.route(src, dst, rng.integers)[:, :-1]
    replies = np.bincount(fabric.targets[links[links != NO_LINK]]) / each
    firsts = {"tor": fabric.first_tor, "tier1": fabric.first_tier1, "tier2": fabric.first_tier2}
    seen = {tier: replies[first] for tier, first in firsts.items()}
    assert seen == pytest.approx(bounds.replies_per_trace(SMALL), rel=0.03)


def test_theorem_2_on_a_fabric_that_meets_its_conditions():
    bound = bounds.tolerated_noise(Clos(pods=4), 2, 0.01, 10, 100)
    alpha = 20 * 78 * 3 / (10 * 79 - 20 * 3 * 2)
    assert bound == ([], pytest.approx(alpha), pytest.approx((1 - 0.99**10) / (alpha * 100)))


@pytest.mark.parametrize(
    ("clos", "failures", "unmet", "has_figure"),
    [
        (Clos(), 1, "at least 3.5 pods", True),
        (Clos(pods=1), 1, "more than one pod", False),
        (Clos(pods=4, tier2=20), 1, "more ToRs in a pod", True),
        (Clos(pods=4), 14, "fewer than 13.2 bad links", False),
    ],
)
def test_theorem_2_names_the_condition_that_fails(clos, failures, unmet, has_figure):
    bound = bounds.tolerated_noise(clos, failures, 0.01, 1, 100)
    assert [unmet in condition for condition in bound.unmet] == [True]
    assert (bound.noise is not None) == has_figure


def test_a_topology_file_plans_as_its_parameters_do(tmp_path):
    save_topology(Fabric(SMALL).topology, tmp_path / "t.json")
    flags = "--pods 3 --tors 4 --tier1 2 --tier2 3 --hosts-per-tor 5 --format json"
    from_file = json.loads(plan("--topology", tmp_path / "t.json", "--format", "json").stdout)
    assert from_file == json.loads(plan(*flags.split()).stdout)
    assert from_file["theorem1"]["trace_rate"] == 10


def test_an_uneven_fabric_is_planned_for_its_worst_part():
    whole = Fabric(SMALL).topology
    cables = [cable for cable in whole.cables if (cable.a, cable.b) != ("tor1", "agg1")]
    clos, differences = nearest_clos(Topology(whole.devices.values(), cables))
    assert clos == replace(SMALL, tier1=1)
    assert differences == ["some ToRs do not reach every tier-1 switch of their pod"]


def test_the_report_says_whether_the_conditions_hold():
    assert "conditions do not hold: it needs at least 3.5 pods" in plan().stdout
    assert "Theorem 2 holds" in plan("--pods", 4).stdout


def test_a_single_rack_cannot_be_planned(tmp_path):
    save_topology(Fabric(Clos(1, 1, 1, 1, 2)).topology, tmp_path / "t.json")
    assert "two or more ToRs" in plan("--topology", tmp_path / "t.json").stderr
    assert "two racks" in plan("--pods", 1, "--tors", 1).stderr


@pytest.mark.parametrize(
    ("options", "rate"),
    [
        ("--pods 4", "0.41"),  # 0.4115 is safe
        ("--icmp-limit 101", "0.66"),  # 0.668
        ("--tier2 0 --tors 4 --tier1 2 --hosts-per-tor 18", "2"),  # 2.78
        ("--icmp-limit 100000000", "1000"),
        ("--icmp-limit 1 --pods 100", "0.001"),
    ],
)
def test_the_report_ends_with_a_safe_flag_that_the_agent_takes(options, rate):
    report = plan(*options.split()).stdout
    assert report.splitlines()[-1].split() == ["--trace-rate", rate]
    result = json.loads(plan(*options.split(), "--format", "json").stdout)
    safe = result["trace_rate"] <= result["theorem1"]["counted_trace_rate"]
    assert safe == ("lowest rate is too much" not in report) == (rate != "0.001")
    agent = cli.get_command(None, "agent")
    agent.make_context("agent", ["--trace-cidr", "127.0.0.0/8", "--trace-rate", rate])


LEAF_SPINE = ["--tier2", "0", "--tors", "6", "--tier1", "3", "--hosts-per-tor", "20"]


def test_a_leaf_spine_is_planned_simulated_and_blamed(tmp_path):
    options = [*LEAF_SPINE, "--failures", "1", "--drop-rate", "2%", "--output-dir", tmp_path]
    assert CliRunner().invoke(cli, ["simulate", *map(str, options)]).exit_code == 0
    topology = ["--topology", str(tmp_path / "topology.json")]
    assert plan(*topology).stdout == plan(*LEAF_SPINE).stdout
    assert "leaves 6, spines 3" in plan(*LEAF_SPINE).stdout
    analyze = ["analyze", str(tmp_path / "events.jsonl"), *topology, "--format", "json"]
    (blamed,) = json.loads(CliRunner().invoke(cli, analyze).stdout.splitlines()[0])["blamed"]
    (failed,) = json.loads((tmp_path / "truth.json").read_text())["failed"]
    assert (blamed["from"], blamed["to"]) == (failed["from"], failed["to"])


def test_a_leaf_spine_of_several_pods_is_refused():
    assert "Leave out --pods" in plan("--tier2", 0, "--pods", 2).stderr


@pytest.mark.parametrize(
    "flag", ["--pods", "--tors", "--tier2", "--icmp-limit", "--failures", "--max-packets"]
)
def test_the_greatest_count_is_planned_and_any_more_is_refused(flag):
    assert json.loads(plan(flag, 10**12, "--format", "json").stdout)["trace_rate"] > 0
    assert "the most is" in plan(flag, 10**12 + 1, "--format", "json").stderr

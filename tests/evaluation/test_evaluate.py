import json

import pytest
from click.testing import CliRunner

from dropvote.cli import cli
from dropvote.evaluation.experiments import EXPERIMENTS
from dropvote.evaluation.runner import VARIANTS
from dropvote.evaluation.scoring import Score, Summary, score_epoch
from dropvote.evaluation.targets import BLAMED, TARGETS, Target
from dropvote.evaluation.trials import HELD_OUT_SEED, measure
from dropvote.events import Flow
from dropvote.simulator import SCENARIOS, Simulation, Truth

TOPOLOGY = Simulation(SCENARIOS["demo"]).topology
A, B, C = ("tor1", "agg1"), ("agg1", "tor2"), ("tor3", "agg2")


def entry(link):
    return link and {"from": link[0], "to": link[1]}


def ranking(links=(), switches=()):
    return {"blamed": list(map(entry, links)), "blamed_switches": [{"name": s} for s in switches]}


def test_links_and_flows_are_scored_against_the_truth():
    flows = [Flow("10.0.0.2", port, "10.0.1.2", 443) for port in range(5)]
    causes = {flows[0]: (A,), flows[1]: (A, B), flows[2]: (B,), flows[3]: (B,)}
    verdicts = [
        {"flow": flow._asdict(), "link": entry(link)}
        for flow, link in zip(flows, [A, B, A, None, A], strict=True)
    ]
    score = score_epoch(ranking([A, C]), verdicts, Truth({A: 0.1, B: 0.1}), causes, TOPOLOGY)
    assert score == Score(failed=2, blamed=2, found=1, flows=4, flows_right=2, exact=False)


def test_a_failed_switch_is_exact_only_when_it_alone_is_named():
    links = [("agg1", far) for far in TOPOLOGY.neighbours["agg1"]]
    truth = Truth(dict.fromkeys(links, 0.01), ("agg1",))
    results = [ranking(switches=["agg1"]), ranking(links), ranking([C], ["agg1"])]
    scores = [score_epoch(result, [], truth, {}, TOPOLOGY) for result in results]
    assert [(score.found, score.exact) for score in scores] == [(8, True), (8, False), (8, False)]


def test_figures_are_pooled_and_intervals_narrow_with_more_epochs():
    epochs = (Score(4, 4, 4, 10, 10, True), Score(4, 2, 1, 30, 10, False))
    few, many = Summary(epochs * 5), Summary(epochs * 500)
    values = {name: estimate.value for name, estimate in many.figures().items()}
    assert values == {
        "f1": 10 / 14,
        "precision": 5 / 6,
        "recall": 5 / 8,
        "accuracy": 0.5,
        "exact": 0.5,
    }
    assert few.f1.low < many.f1.low < 10 / 14 < many.f1.high < few.f1.high


def test_a_healthy_fabric_has_no_recall_and_is_judged_by_links_blamed():
    quiet, wrong = Score(0, 0, 0, 0, 0, True), Score(0, 1, 0, 0, 0, False)
    assert Summary((quiet,)).recall is None
    assert Target(BLAMED, 1).is_met(Summary((quiet,) * 99 + (wrong,)))
    assert not Target(BLAMED, 1).is_met(Summary((quiet,) * 98 + (wrong,)))


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_every_point_of_an_experiment_can_be_simulated(name):
    experiment = EXPERIMENTS[name]
    assert set(experiment.methods) <= VARIANTS.keys()
    for scenario in experiment.points.values():
        assert len(Simulation(scenario).truth.links) >= sum(f.count for f in scenario.faults)


def test_votes_reach_the_papers_accuracy():
    assert measure(SCENARIOS["five-failures"], VARIANTS["vote"], range(10)).accuracy.value > 0.96


def test_the_command_prints_json_and_draws_a_plot(tmp_path):
    options = f"evaluate tiers --epochs 2 --format json --plots {tmp_path}"
    result = CliRunner().invoke(cli, options.split())
    rows = [json.loads(line) for line in result.stdout.splitlines()]
    assert len({(row["point"], row["method"]) for row in rows}) == 4 * 4
    assert all(0 <= r["recall"]["low"] <= r["recall"]["value"] <= r["recall"]["high"] for r in rows)
    assert "8/8" in result.stderr
    assert (tmp_path / "tiers.png").read_bytes().startswith(b"\x89PNG")


def test_the_blame_table_states_each_target():
    table = CliRunner().invoke(cli, ["evaluate", "blame", "--epochs", "1", "--seed", "0"]).stdout
    assert all(name in table and str(targets[0]) in table for name, targets in TARGETS.items())


@pytest.mark.soak
@pytest.mark.parametrize("name", TARGETS)
def test_the_default_blame_meets_its_targets(name):
    summary = measure(SCENARIOS[name], seeds=range(HELD_OUT_SEED, HELD_OUT_SEED + 200))
    assert [str(target) for target in TARGETS[name] if not target.is_met(summary)] == []

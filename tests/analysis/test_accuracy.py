"""The blame's targets. CI runs a few epochs of each, and soak as many as are published."""

from dataclasses import replace

import pytest

from dropvote.analysis import Analyzer
from dropvote.evaluation.experiments import EXPERIMENTS
from dropvote.evaluation.targets import PRODUCTION_TARGETS, TARGETS
from dropvote.evaluation.trials import HELD_OUT_SEED, measure
from dropvote.simulator import SCENARIOS, Simulation, connections, production

PRODUCTION = EXPERIMENTS["production"]


def missed(summary, targets):
    """A few epochs can only show that a target is within their confidence interval."""
    figures = summary.figures()
    return [
        f"{target}: {summary}"
        for target in targets
        if not target.is_met(summary)
        and not (
            summary.epochs < 100
            and target.figure in figures
            and figures[target.figure].high >= target.bound
        )
    ]


@pytest.mark.parametrize("epochs", [5, pytest.param(200, marks=pytest.mark.soak)])
@pytest.mark.parametrize("name", TARGETS)
def test_the_targets_of_single_epochs_hold(name, epochs):
    summary = measure(SCENARIOS[name], seeds=range(HELD_OUT_SEED, HELD_OUT_SEED + epochs))
    assert not missed(summary, TARGETS[name])


@pytest.mark.parametrize(
    ("point", "runs"),
    [(point, 3) for point in PRODUCTION_TARGETS if point.startswith("128")]
    + [pytest.param(point, 10, marks=pytest.mark.soak) for point in PRODUCTION_TARGETS],
)
def test_the_targets_of_production_hold(point, runs):
    first = 2 * HELD_OUT_SEED  # as published
    seeds = range(first, first + runs * PRODUCTION.run, PRODUCTION.run)
    summary = measure(PRODUCTION.points[point], seeds=seeds, run=PRODUCTION.run)
    assert not missed(summary, PRODUCTION_TARGETS[point])


def test_slow_receivers_are_not_blamed_where_many_needless_retransmissions_go_untold(monkeypatch):
    monkeypatch.setattr(connections, "_SPURIOUS", (1e-4, 1.3))
    monkeypatch.setattr(production, "_REPORTED", 0.7)
    summary = measure(PRODUCTION.points["128 hosts, 0.1%"], seeds=range(0, 15, 5), run=5)
    assert not missed(summary, PRODUCTION_TARGETS["128 hosts, 0.1%"])


def test_a_blamed_link_has_the_traffic_of_its_peers_beside_its_own():
    """On the paper's fabric ECMP is even."""
    simulation = Simulation(replace(SCENARIOS["five-failures"], samples_per_host=10), seed=1)
    blamed = Analyzer(simulation.topology).analyze(simulation.epoch().evidence()).ranking["blamed"]
    assert len(blamed) == 5
    for entry in blamed:
        assert entry["peer_segments"] != entry["segments"]
        assert entry["peer_segments"] == pytest.approx(entry["segments"], rel=0.4)

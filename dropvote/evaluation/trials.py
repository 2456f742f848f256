"""Running the real analysis on simulated epochs."""

from collections.abc import Iterator, Sequence

from dropvote.analysis import Analyzer, Settings
from dropvote.evaluation.scoring import Score, Summary, score_epoch
from dropvote.simulator import Scenario, Simulation

# The published figures use seeds from here up. Tune on those below.
HELD_OUT_SEED = 1_000_000


def trials(scenario: Scenario, methods: Sequence[Settings], seeds: range) -> Iterator[list[Score]]:
    """Yield each method's score on one epoch for each seed. Every seed has faults of its own."""
    topology = Simulation(scenario).topology
    analyzers = [Analyzer(topology, settings) for settings in methods]
    for seed in seeds:
        simulation = Simulation(scenario, seed)
        epoch = simulation.epoch()
        evidence = epoch.evidence()
        results = [analyzer.analyze(evidence) for analyzer in analyzers]
        yield [
            score_epoch(r.ranking, r.verdicts(), simulation.truth, epoch.causes, topology)
            for r in results
        ]


def measure(
    scenario: Scenario, settings: Settings | None = None, seeds: range = range(20)
) -> Summary:
    """Score one method on one scenario."""
    return Summary(tuple(score for (score,) in trials(scenario, [settings or Settings()], seeds)))

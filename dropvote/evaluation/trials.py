"""Running the real analysis on simulated epochs."""

from collections.abc import Iterator, Sequence
from typing import Any

from dropvote.analysis import Analyzer, Settings
from dropvote.evaluation.scoring import Score, Summary, score_epoch
from dropvote.simulator import Scenario, Simulation

# The published figures use seeds from here up. Tune on those below.
HELD_OUT_SEED = 1_000_000


def trials(
    scenario: Scenario, methods: Sequence[Settings], seeds: range, run: int = 1
) -> Iterator[list[Score]]:
    """Yield each method's score on a `run` of epochs for each seed, which has faults of its own."""
    topology = Simulation(scenario).topology
    analyzers = [Analyzer(topology if scenario.topology else None, each) for each in methods]
    names = {} if scenario.topology else {a: owners[0] for a, owners in topology.owners.items()}
    for seed in seeds:
        simulation = Simulation(scenario, seed)
        memories = [b""] * len(methods)
        scores: list[list[Score]] = [[] for _ in methods]
        for epoch in map(simulation.epoch, range(run)):
            evidence = epoch.evidence()
            for at, analyzer in enumerate(analyzers):
                result = analyzer.analyze(evidence, memories[at])
                memories[at] = result.memory
                ranking, *verdicts = result.ranking, *result.verdicts()
                if names:
                    ranking, verdicts = _named(ranking, names), _named(verdicts, names)
                scores[at].append(
                    score_epoch(
                        *(ranking, verdicts, simulation.truth, epoch.causes, topology),
                        congested=epoch.congested,
                    )
                )
        yield list(map(Score.total, scores))


def _named(part: Any, names: dict[str, str]) -> Any:
    """Put devices' names in the place of the addresses that stand for them."""
    if isinstance(part, list):
        return [_named(item, names) for item in part]
    if not isinstance(part, dict):
        return part
    return {
        key: names.get(value, value) if key in ("from", "to", "name") else _named(value, names)
        for key, value in part.items()
    }


def measure(
    scenario: Scenario, settings: Settings | None = None, seeds: range = range(20), run: int = 1
) -> Summary:
    """Score one method on one scenario."""
    runs = trials(scenario, [settings or Settings()], seeds, run)
    return Summary(tuple(score for (score,) in runs))

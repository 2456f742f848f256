"""Running an experiment: every method on the same epochs of every point."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from dropvote.analysis import Settings
from dropvote.analysis.settings import METHODS
from dropvote.evaluation.experiments import Experiment
from dropvote.evaluation.scoring import Summary
from dropvote.evaluation.targets import Target
from dropvote.evaluation.trials import trials

VARIANTS = {method: Settings(method=method) for method in METHODS}
VARIANTS["vote-ecmp"] = Settings(method="vote", adjustment="ecmp")


class Outcome(NamedTuple):
    """One method at one point of an experiment."""

    point: str
    method: str
    summary: Summary
    targets: tuple[Target, ...]

    def to_json(self, experiment: str) -> dict[str, Any]:
        summary = self.summary
        return {
            "v": 1,
            "type": "evaluation",
            "experiment": experiment,
            "point": self.point,
            "method": self.method,
            "epochs": summary.epochs,
            "blamed": summary.blamed,
            "false": summary.false,
            "congested": summary.congested,
            "time_limit_hits": summary.out_of_time,
            **{name: e and e._asdict() for name, e in summary.figures().items()},
            "targets": [t._asdict() | {"met": t.is_met(summary)} for t in self.targets],
        }


def run_experiment(
    experiment: Experiment,
    methods: Sequence[str],
    seeds: range,
    time_limit: float,
    on_epoch: Callable[[], None],
) -> Iterator[Outcome]:
    settings = [replace(VARIANTS[method], time_limit=time_limit) for method in methods]
    for point, scenario in experiment.points.items():
        epochs = []
        for scores in trials(scenario, settings, seeds[:: experiment.run], experiment.run):
            epochs.append(scores)
            for _ in range(experiment.run):
                on_epoch()
        for method, column in zip(methods, zip(*epochs, strict=True), strict=True):
            targets = experiment.targets.get(point, ()) if method == Settings().method else ()
            yield Outcome(point, method, Summary(column), targets)

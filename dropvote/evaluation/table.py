"""An experiment's outcomes as a table for the terminal."""

from collections.abc import Sequence

from rich import box
from rich.table import Table
from rich.text import Text

from dropvote.evaluation.experiments import Experiment
from dropvote.evaluation.runner import Outcome
from dropvote.evaluation.scoring import Estimate


def _cell(estimate: Estimate | None) -> str:
    if estimate is None:
        return "-"
    return f"{estimate.value:.3f} [dim]{estimate.low:.2f}-{estimate.high:.2f}[/]"


def _remarks(outcome: Outcome) -> Text:
    summary = outcome.summary
    remarks = [
        Text(f"met {target}") if target.is_met(summary) else Text(f"MISSED {target}", "bold red")
        for target in outcome.targets
    ]
    if summary.out_of_time:
        remarks.append(Text(f"out of time in {summary.out_of_time} epochs"))
    return Text("\n").join(remarks)


def outcome_table(experiment: Experiment, outcomes: Sequence[Outcome]) -> Table:
    figures = (
        ("f1", "exact") if experiment.targets and experiment.run == 1 else ("precision", "recall")
    )
    epochs = outcomes[0].summary.epochs
    table = Table(
        title=f"{experiment.title}: {epochs} epochs a row, with 95% intervals",
        caption=experiment.paper and f"The paper: {experiment.paper}.",
        title_justify="left",
        caption_justify="left",
        box=box.SIMPLE_HEAD,
        collapse_padding=True,
        pad_edge=False,
    )
    for column in (experiment.axis, "method", "accuracy", *figures, "blamed", ""):
        table.add_column(column, overflow="fold")
    for outcome in outcomes:
        estimates = outcome.summary.figures()
        table.add_row(
            outcome.point if outcome.method == outcomes[0].method else "",
            outcome.method,
            *(_cell(estimates[name]) for name in ("accuracy", *figures)),
            str(outcome.summary.blamed),
            _remarks(outcome),
        )
    return table

"""`dropvote evaluate`."""

from functools import partial
from pathlib import Path

import click
import orjson
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from dropvote.cli.options.common import Number, format_option
from dropvote.evaluation.experiments import EXPERIMENTS
from dropvote.evaluation.runner import VARIANTS, run_experiment
from dropvote.evaluation.table import outcome_table
from dropvote.evaluation.trials import HELD_OUT_SEED

_WIDTH_IN_A_FILE = 150


@click.command()
@click.argument("names", nargs=-1, metavar="[EXPERIMENT]...", type=click.Choice(list(EXPERIMENTS)))
@click.option("--list", "list_only", is_flag=True, help="List the experiments and exit.")
@click.option("--epochs", type=click.IntRange(1), default=50, help="For each point.")
@click.option(
    "--seed",
    type=click.IntRange(0),
    default=HELD_OUT_SEED,
    help="Of the first epoch. Tune on seeds below the default, which gives the published figures.",
)
@click.option(
    "--compare",
    type=click.Choice(list(VARIANTS)),
    multiple=True,
    help="Run only this method. May be repeated.",
)
@click.option(
    "--time-limit",
    type=Number(0, min_open=True),
    default=1.0,
    metavar="SECONDS",
    help="For the binary and integer programs, in each epoch.",
)
@click.option(
    "--plots",
    type=click.Path(file_okay=False, path_type=Path),
    help="Draw each experiment as EXPERIMENT.png in this directory.",
)
@format_option
def evaluate(
    names: tuple[str, ...],
    list_only: bool,
    epochs: int,
    seed: int,
    compare: tuple[str, ...],
    time_limit: float,
    plots: Path | None,
    output_format: str,
) -> None:
    """Run the paper's experiments on the simulator, and `production` and `blame`, our own.

    With no EXPERIMENT it runs them all. Each epoch has a seed, and so faults, of its own, but
    `production` keeps them for 20 epochs.
    """
    if list_only:
        for name, experiment in EXPERIMENTS.items():
            click.echo(f"{name:15}{experiment.title}")
        return
    if plots:
        from dropvote.evaluation.plots import plot_experiment  # matplotlib is an extra

        plots.mkdir(parents=True, exist_ok=True)
    names = tuple(dict.fromkeys(names or EXPERIMENTS))
    seeds = range(seed, seed + epochs)
    console = Console(highlight=False)
    if not console.is_terminal:
        console.width = _WIDTH_IN_A_FILE
    for number, name in enumerate(names, 1):
        experiment = EXPERIMENTS[name]
        methods = tuple(dict.fromkeys(compare)) or experiment.methods
        columns = (*Progress.get_default_columns(), MofNCompleteColumn())
        with Progress(*columns, console=Console(stderr=True)) as progress:
            title = f"{name} ({number} of {len(names)})"
            task = progress.add_task(title, total=epochs * len(experiment.points))
            on_epoch = partial(progress.advance, task)
            outcomes = list(run_experiment(experiment, methods, seeds, time_limit, on_epoch))
        if output_format == "json":
            for outcome in outcomes:
                click.echo(orjson.dumps(outcome.to_json(name)))
        else:
            console.print(outcome_table(experiment, outcomes))
        if plots:
            plot_experiment(experiment, outcomes, plots / f"{name}.png")

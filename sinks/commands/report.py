"""`dropvote report`."""

import time
from pathlib import Path

import click
import orjson
from rich.console import Console

from dropvote.errors import UserError
from dropvote.redis.store import RedisFailure, Store
from dropvote.times import parse_time
from sinks.commands.history_options import history_option, sinks_history
from sinks.commands.options import redis_option
from sinks.commands.report_text import report_lines
from sinks.history.reader import History
from sinks.history.review import DEFAULT_TOP, MAX_TOP, devices_in, review
from sinks.history.sections import to_csv


@click.command()
@click.argument("place", nargs=-1)
@click.option(
    "--since", default="30d", metavar="TIME", help="Such as 7d, 2026-09-01, or Unix seconds."
)
@click.option("--until", default="now", metavar="TIME", help="The same forms.")
@click.option(
    "--top", type=click.IntRange(1, MAX_TOP), default=DEFAULT_TOP, help="Rows in each list."
)
@click.option(
    "--format",
    "output_format",
    type=click.Choice(["table", "json", "csv"], case_sensitive=False),
    default="table",
    help="csv is one table, whose first column names the section.",
)
@click.option(
    "--plot",
    type=click.Path(dir_okay=False, path_type=Path),
    metavar="FILE",
    help="Also draw it, as PNG, SVG or PDF. This needs the extra `plots`.",
)
@history_option
@redis_option
def report(
    place: tuple[str, ...],
    since: str,
    until: str,
    top: int,
    output_format: str,
    plot: Path | None,
    history_directory: Path | None,
    store: Store,
) -> None:
    """Review a period: the worst links, repeat offenders, time to repair, and who was harmed.

    \b
    dropvote report --since 30d       the whole fabric
    dropvote report agg1 tor2         one link's past, both ways
    dropvote report agg1              a switch or a host, with its links
    """
    now = time.time()
    period = parse_time(since, now), min(parse_time(until, now), now)
    if plot and plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise UserError("--plot needs a file name that ends in .png, .svg or .pdf.")
    history = History.open(history_directory) if history_directory else _find_history(store)
    with history.reading() as reading:
        answer = review(reading, *period, devices_in(" ".join(place)), top)
    if plot:
        _plot(answer, plot)
    if output_format == "json":
        click.echo(orjson.dumps(answer))
    elif output_format == "csv":
        click.echo(to_csv(answer), nl=False)
    else:
        console = Console()
        for line in report_lines(answer):
            console.print(line)


def _find_history(store: Store) -> History:
    remedy = "Give --history DIRECTORY, as the sink has it, or open /report on the sink's page."
    try:
        with store.client() as client:
            history = sinks_history(client)
    except RedisFailure as failure:
        raise UserError(f"{store.name} cannot say where the history is. {remedy}") from failure
    if history is None:
        raise UserError(f"No sink has a history that this user can read here. {remedy}")
    return history


def _plot(answer: dict[str, object], file: Path) -> None:
    try:
        from sinks.history.plot import plot_report
    except ModuleNotFoundError:
        raise UserError(
            '--plot needs matplotlib. In the checkout: pip install ".[plots]"'
        ) from None
    plot_report(answer, file)

"""`dropvote demo`."""

from collections.abc import Iterable
from contextlib import ExitStack
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import click
import orjson
from rich.console import Console, Group
from rich.live import Live
from rich.text import Text

from dropvote.cli.options.common import format_option
from dropvote.cli.options.lab import check_links, congest_option, loss_option
from dropvote.cli.ranking_table import ranking_table
from dropvote.cli.signals import interruptible
from dropvote.demo.embedded import free_port
from dropvote.demo.fabrics import start_lab, start_play, start_simulated
from dropvote.demo.pipeline import Pipeline
from dropvote.endpoints import Endpoint, HostPort
from dropvote.lab.clos import Clos, Shape
from dropvote.lab.lab import check_prerequisites
from dropvote.lab.loss import Bottleneck, LinkLoss
from dropvote.lab.scenarios.table import scenarios
from dropvote.simulator import SCENARIOS


@click.command()
@click.option("--lab", is_flag=True, help="Use real packets in network namespaces. Needs root.")
@click.option("--epochs", type=click.IntRange(1), default=6, help="End after this many rankings.")
@click.option(
    "--epoch", type=click.IntRange(1, 3600), default=5, metavar="SECONDS", help="An epoch's length."
)
@format_option
@click.option(
    "--scenario",
    type=click.Choice(list(SCENARIOS)),
    default="demo-causes",
    metavar="NAME",
    help="The simulated fabric: see `dropvote simulate --list`.",
)
@click.option(
    "--play",
    type=click.Choice(list(scenarios())),
    metavar="NAME",
    help="Play one of the lab's scenarios, such as tor-dies or host-dies. Implies --lab.",
)
@click.option("--seed", type=click.IntRange(0), default=0, help="Picks the faults' places.")
@loss_option
@congest_option
@click.option("--listen", type=HostPort(), help="Serve the page here, not on a free port.")
# Not --broker and --redis: their variables may name production, which made-up faults would page.
@click.option("--test-broker", metavar="HOST:PORT", help="Use this Kafka, not the embedded one.")
@click.option("--test-redis", metavar="URL", help="Use this Redis, not the embedded one.")
def demo(
    lab: bool,
    epochs: int,
    epoch: int,
    output_format: str,
    scenario: str,
    play: str | None,
    seed: int,
    faults: tuple[LinkLoss, ...],
    bottlenecks: tuple[Bottleneck, ...],
    listen: Endpoint | None,
    test_broker: str | None,
    test_redis: str | None,
) -> None:
    """Run the whole pipeline on this machine, and show each ranking beside the truth.

    A broker, Redis, the stream and the sink start on loopback, and end with the demo. With --lab
    and no --loss, the link from agg1 to tor2 drops 1%. With no --congest either, h13 drops 2% in
    its own stack, which is no fault of the network.
    """
    if play and (faults or bottlenecks):
        raise click.UsageError("--play sets its own faults. Leave out --loss and --congest.")
    if lab or play:
        check_prerequisites()
        check_links(faults, bottlenecks, Clos(Shape(), 0).topology())
    elif faults or bottlenecks:
        option = "--loss" if faults else "--congest"
        raise click.UsageError(f"{option} sets a fault in the lab. Add --lab, or use --scenario.")
    listen = listen or Endpoint("127.0.0.1", free_port())
    with interruptible(), ExitStack() as cleanup:
        directory = Path(cleanup.enter_context(TemporaryDirectory(prefix="dropvote-demo-")))
        source = "the lab" if lab or play else "a simulated fabric"
        click.echo(f"Starting Kafka, Redis, the stream, the sink and {source} ...", err=True)
        pipeline = Pipeline(cleanup, directory, epoch, test_broker, test_redis)
        if play:
            running = start_play(cleanup, pipeline, listen, epochs, play, seed)
        elif lab:
            running = start_lab(cleanup, pipeline, listen, epochs, faults, bottlenecks)
        else:
            running = start_simulated(pipeline, listen, epochs, scenario, seed)
        click.echo(
            f"Page     http://{listen}/\n"
            f"Metrics  http://{listen}/metrics\n"
            f"Kafka    {pipeline.broker}\n"
            f"Redis    {'as given' if test_redis else pipeline.redis}\n"
            f"A ranking comes every {epoch} s, {epochs} in all. --epochs keeps it up for longer.",
            err=True,
        )
        rankings = islice(pipeline.rankings(running.first_epoch, running.check), epochs)
        if output_format == "json":
            click.echo(orjson.dumps(running.truth))
            for ranking in rankings:
                click.echo(orjson.dumps(ranking))
        else:
            _show(rankings, running.truth, epochs)


def _show(rankings: Iterable[dict[str, Any]], truth: dict[str, Any], epochs: int) -> None:
    """Redraw one table on a terminal. Elsewhere print each in turn."""
    console = Console()
    views = (
        Group(Text(f"\nRanking {number} of {epochs}"), ranking_table(ranking, truth))
        for number, ranking in enumerate(rankings, 1)
    )
    if not console.is_terminal:
        for view in views:
            console.print(view)
        return
    with Live(Text("Waiting for the first epoch to end ..."), console=console) as live:
        for view in views:
            live.update(view)

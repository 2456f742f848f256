"""`dropvote watch`."""

import asyncio
import gc
import logging
from dataclasses import replace
from typing import Any

import click
import orjson
from rich.console import Console
from rich.live import Live

from dropvote.cli.options.common import Seconds, format_option, topology_option
from dropvote.errors import UserError
from dropvote.events import Event
from dropvote.topology import load_topology
from producers.agent.watching.scope import Networks
from producers.commands import parameters
from producers.commands.agent_options import AgentCommand, agent_options, list_option, settings_of
from producers.watch.screen import screen
from producers.watch.session import Session

_PIPE_WIDTH = 200  # so that a row stays on one line for grep
_OTHER_LINES = 16  # of the screen, beside the two tables' rows


@click.command(cls=AgentCommand)
@agent_options
@list_option("--peer", "CIDR", parameters.network, "Watch only flows to these addresses.")
@topology_option
@click.option(
    "--duration",
    type=Seconds(1, 10**7),
    metavar="SECONDS",
    help="Stop after this long, not at Ctrl-C.",
)
@click.option(
    "--epoch",
    type=click.IntRange(1, 3600),
    default=5,
    metavar="SECONDS",
    help="How often the evidence is analysed, and the screen redrawn.",
)
@click.option("--save", metavar="FILE", help="Append the events here, for `dropvote analyze`.")
@format_option
def watch(
    topology_file: str | None,
    duration: float | None,
    save: str | None,
    output_format: str,
    **given: Any,
) -> None:
    """Say where this host's packets are lost, with no Kafka, Redis or topology file.

    It watches the host's own TCP traffic, traces those flows, and adds up the evidence for as long
    as it runs. It needs root. With --format json it prints each epoch's ranking.
    """
    from producers.watch.run import run  # which loads scapy, as --help need not

    if save == "-":
        raise UserError("Standard output has the results. Give --save the name of a file.")
    settings = settings_of(given, destination="-")
    if given["peer"]:
        settings = replace(settings, scope=replace(settings.scope, peers=Networks(*given["peer"])))
    session = Session(settings.host, load_topology(topology_file) if topology_file else None)
    console = Console()
    redraws = console.is_terminal and output_format == "table"
    if not console.is_terminal:
        console.width = _PIPE_WIDTH
    if redraws and logging.getLogger("producers").level == logging.INFO:
        logging.getLogger("producers").setLevel(logging.WARNING)  # a line would tear the screen
    live = Live(screen(session), console=console, auto_refresh=False, transient=True)

    def on_epoch(start: int, end: int, events: list[Event]) -> None:
        ranking = session.add_epoch(start, end, events)
        if output_format == "json":
            click.echo(orjson.dumps(ranking))
        elif redraws:
            rows = max(3, (console.height - _OTHER_LINES) // 2)
            live.update(screen(session, rows), refresh=True)

    gc.freeze()
    try:
        if redraws:
            live.start(refresh=True)
        asyncio.run(run(settings, save, duration, on_epoch))
    finally:
        live.stop()
    if output_format == "table":
        console.print(screen(session, rows=20 if redraws else None))

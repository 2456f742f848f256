"""`dropvote top`."""

import sys
import time
from collections.abc import Callable
from contextlib import suppress

import click
import orjson
from rich.console import Console, RenderableType
from rich.live import Live

from dropvote.cli.options.common import format_option
from dropvote.cli.signals import interruptible
from dropvote.errors import UserError
from dropvote.incidents import OPEN
from dropvote.incidents.reading import LISTED_KINDS
from dropvote.printable import printable
from dropvote.redis.store import Store
from sinks.commands.options import redis_option, stale_after_option
from sinks.commands.terminal import banner, top_screen
from sinks.records import Json
from sinks.status.condition import condition
from sinks.status.freshness import latency_beside
from sinks.store import checkpoint, maintenance
from sinks.store.rankings import DROPS, LATENCY

REFRESH = 1.0


def read_report(store: Store, latency: bool, stale_after: int | None) -> Json:
    """Give the latest ranking, with the fabric's condition and the incidents. Raises UserError."""
    with store.client() as client:
        ranking, slow = DROPS.read(client), LATENCY.read(client)
        incidents = [i for i in checkpoint.read_incidents(client) if i["status"] == OPEN]
        vitals = checkpoint.read_vitals(client)
        windows = [window.to_json() for window in maintenance.in_force(client, time.time())]
    if ranking is None:
        whose = f' of the fabric "{store.fabric}"' if store.fabric else ""
        raise UserError(
            f"{store.name} has no ranking{whose} yet, so the state of the fabric is unknown. "
            "Check --fabric, and that `dropvote stream` and `dropvote sink` are running."
        )
    now = condition(ranking, vitals, incidents, time.time(), stale_after)
    if latency:
        epoch = {name: ranking[name] for name in ("v", "epoch_start", "epoch_end")}
        empty = {**epoch, "type": "latency_ranking", "flows": 0, "links": [], "blamed": []}
        ranking = latency_beside(ranking, slow) or empty
    return {
        **ranking,
        **now,
        "incidents": [i for i in incidents if i["kind"] in LISTED_KINDS],
        "other_incidents": [i for i in incidents if i["kind"] not in LISTED_KINDS],
        "maintenance": windows,
    }


@click.command()
@redis_option
@format_option
@click.option(
    "--follow/--once",
    default=None,
    help="Go on until Ctrl-C, or print once.  [default: follow for a table on a terminal]",
)
@click.option("--latency", is_flag=True, help="Show the ranking of slow flows instead.")
@click.option("--rows", type=click.IntRange(1), default=10, help="Most voted links in the table.")
@click.option("--algorithm1", is_flag=True, help="Add the columns of the paper's Algorithm 1.")
@stale_after_option
def top(
    store: Store,
    output_format: str,
    follow: bool | None,
    latency: bool,
    rows: int,
    algorithm1: bool,
    stale_after: int | None,
) -> None:
    """Show the live ranking and the open incidents, from the sink's Redis."""
    console = Console()
    on_screen = output_format == "table" and sys.stdout.isatty()

    def read() -> Json:
        return read_report(store, latency, stale_after)

    def show(report: Json) -> None:
        if output_format == "json":
            click.echo(orjson.dumps(report))
        else:
            console.print(top_screen(report, rows, algorithm1))

    if not (on_screen if follow is None else follow):
        show(read())
        return
    store.wait_until_up(patience=0)
    with suppress(KeyboardInterrupt), interruptible():
        if on_screen:
            _redraw(console, lambda: top_screen(read(), rows, algorithm1))
        else:
            _print_changes(read, show)


def _redraw(console: Console, screen: Callable[[], RenderableType]) -> None:
    with Live(console=console, screen=True, auto_refresh=False) as live:
        while True:
            try:
                live.update(screen(), refresh=True)
            except UserError as error:
                live.update(banner("stale", str(error)), refresh=True)
            time.sleep(REFRESH)


def _print_changes(read: Callable[[], Json], show: Callable[[Json], None]) -> None:
    """Print each new epoch or state. While Redis has no answer, say so once on stderr."""
    last: object = None
    while True:
        try:
            report = read()
            news: object = (report["epoch_start"], report["state"], report["blamed"])
            if news != last:
                show(report)
        except UserError as error:
            if (news := str(error)) != last:
                click.echo(printable(str(error)), err=True)
        last = news
        time.sleep(REFRESH)

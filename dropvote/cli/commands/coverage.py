"""`dropvote coverage`."""

import sys
from collections import deque
from collections.abc import Iterable, Iterator
from statistics import median

import click
import orjson
from rich.console import Console
from rich.table import Table
from rich.text import Text

from dropvote.analysis import Analyzer
from dropvote.cli.options.common import epoch_option, format_option
from dropvote.cli.options.events import events_from, recent_options
from dropvote.coverage import STATES, WATCHED, Coverage, LinkCoverage, RecentTraffic, percent
from dropvote.errors import UserError
from dropvote.events import Event
from dropvote.evidence.arrivals import epochs_of
from dropvote.kafka import topics
from dropvote.kafka.settings import KafkaSettings
from dropvote.printable import printable
from dropvote.topology import Topology, load_topology
from dropvote.topology.files import unknown_device
from dropvote.topology.names import some_of

_ROWS = 20
_JUDGED_EPOCHS = 5  # the latest, whose normal loss is measured
_PIPE_WIDTH = 200


@click.command()
@click.argument("files", nargs=-1, metavar="[FILE]...")
@click.option(
    "--topology",
    "topology_file",
    type=click.Path(dir_okay=False),
    metavar="FILE",
    help="The links and hosts to account for.",
)
@click.option("--device", metavar="NAME", help="List the links of this switch or host only.")
@click.option(
    "--all", "every_link", is_flag=True, help=f"List every link, and not the worst {_ROWS}."
)
@epoch_option
@recent_options
@format_option
def coverage(
    files: tuple[str, ...],
    topology_file: str | None,
    device: str | None,
    every_link: bool,
    epoch: int,
    last: float,
    kafka: KafkaSettings | None,
    output_format: str,
) -> None:
    """Say which links and hosts are watched, and the least loss that would show on each link.

    The events come from FILEs of JSON Lines, or else from --broker. JSON has every link.
    """
    if not topology_file:
        raise UserError(
            "Only a topology can say what is not watched. Give --topology FILE: "
            "`dropvote topology learn` makes one from the same events."
        )
    topology = load_topology(topology_file)
    if device and device not in topology.devices:
        raise UserError(f"--device: {unknown_device(device, list(topology.devices))}")
    events = events_from(files, kafka, (*topics.INPUTS, topics.SAMPLES), last)
    found = measure(events, topology, epoch)
    links = [each for each in found.links if not device or device in each.link]
    if output_format == "json":
        report = found.summary() | {"links": [each.to_json() for each in links]}
        click.echo(orjson.dumps(report))
        return
    console = Console(width=None if sys.stdout.isatty() else _PIPE_WIDTH)
    for sentence in _sentences(found):
        console.print(Text(printable(sentence)))
    shown = links if every_link or device else links[:_ROWS]
    console.print(_table(shown))
    if len(shown) < len(links):
        console.print(
            f"{len(links) - len(shown):,} links are watched as well or better. --all lists them."
        )


def measure(events: Iterable[Event], topology: Topology, epoch: int) -> Coverage:
    """Raises UserError if the events hold no epoch with a heartbeat."""
    traffic = RecentTraffic(topology, epoch)

    def noted() -> Iterator[Event]:
        for event in events:
            traffic.add(event)
            yield event

    whole = (each for each in epochs_of(noted(), epoch, grace=epoch) if each.heartbeat_hosts)
    analyzer, latest = Analyzer(topology), deque(whole, _JUDGED_EPOCHS)
    if not latest:
        raise UserError("The events hold no heartbeat, so nothing is known of the hosts' traffic.")
    rates = (analyzer.analyze(each).ranking["background_drop_rate"] for each in latest)
    return Coverage(traffic, median(rate or 0.0 for rate in rates))


def _sentences(found: Coverage) -> Iterator[str]:
    summary, without = found.summary(), found.hosts_without_agent
    text = f"{len(found.hosts) - len(without):,} of {len(found.hosts):,} hosts have an agent."
    yield f"{text} These have none: {some_of(without)}." if without else text
    if found.unlisted_agents:
        yield f"The topology lacks these agents' hosts: {some_of(found.unlisted_agents)}."
    yield f"{summary['states'][WATCHED]:,} of {len(found.links):,} links are watched."
    for state, count in summary["states"].items():
        if count and state != WATCHED:
            yield f"  {count:,} {state}: {STATES[state]}"
    if in_an_hour := summary["median_least_loss_hour"]:
        yield (
            f"On half of the watched links, a loss of {_rate(summary['median_least_loss_epoch'])} "
            f"shows in an epoch, and of {percent(in_an_hour)} in an hour."
        )
    elif not any(each.segments for each in found.links):
        yield "No sample fits the topology. Check the agents' --samples, and `topology check`."


def _rate(rate: float | None) -> str:
    return percent(rate) if rate else "-"


def _table(links: list[LinkCoverage]) -> Table:
    table = Table("link", "state", box=None, pad_edge=False)
    for title in ("segments an epoch", "shows in an epoch", "in an hour"):
        table.add_column(title, justify="right")
    for link, state, segments, *rates, _ in links:
        table.add_row(
            Text(printable(" -> ".join(link))), state, f"{segments:,}", *map(_rate, rates)
        )
    return table

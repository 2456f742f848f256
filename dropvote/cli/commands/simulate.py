"""`dropvote simulate`."""

import logging
from pathlib import Path

import click
import orjson

from dropvote import limits
from dropvote.cli.options.common import epoch_option
from dropvote.cli.options.simulator import simulation_options
from dropvote.codec import encode_event
from dropvote.simulator import START, Simulation
from dropvote.topology import save_topology

log = logging.getLogger(__name__)


@click.command()
@click.option(
    "--output-dir",
    "--output",
    "-o",
    "directory",
    type=click.Path(file_okay=False, path_type=Path),
    default="simulation",
    help="Gets events.jsonl, topology.json and truth.json, in place of any that it has.",
)
@click.option("--epochs", type=click.IntRange(1), default=1, help="How many to simulate.")
@epoch_option
@click.option(
    "--start",
    type=click.IntRange(0, limits.MAX_TIMESTAMP // 2),
    default=START,
    metavar="UNIX_TIME",
    help="A time in the first epoch.",
)
@simulation_options(default="five-failures")
def simulate(simulation: Simulation, directory: Path, epochs: int, epoch: int, start: int) -> None:
    """Write the events, topology and truth of a simulated fabric.

    Faults stay the same in every epoch, and outages have a start and an end. The truth is also
    printed, as one line of JSON.
    """
    directory.mkdir(parents=True, exist_ok=True)
    truth = orjson.dumps(simulation.truth.to_json(), option=orjson.OPT_APPEND_NEWLINE)
    (directory / "truth.json").write_bytes(truth)
    save_topology(simulation.topology, directory / "topology.json")
    written = 0
    with open(directory / "events.jsonl", "wb") as file:
        for number in range(epochs):
            events = simulation.epoch(number, start=start, length=epoch).events
            file.writelines(encode_event(event) + b"\n" for event in events)
            written += len(events)
    if any(trouble.epoch >= epochs for trouble in simulation.scenario.troubles):
        last = max(trouble.epoch for trouble in simulation.scenario.troubles)
        log.warning("An outage begins after %d whole epochs. Raise --epochs to see it.", last)
    click.echo(truth, nl=False)
    log.info("Wrote %d events, the topology and the truth to %s", written, directory)

"""`dropvote feed`."""

import logging
import time
from bisect import bisect_right
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import count

import click
import orjson

from dropvote.cli.options.common import epoch_option
from dropvote.cli.options.simulator import simulation_options
from dropvote.cli.signals import interruptible
from dropvote.events import Event
from dropvote.kafka.settings import KafkaSettings, kafka_options
from dropvote.simulator import Simulation, Truth
from dropvote.topology import save_topology
from producers.publish import DEFAULT_PARTITIONS, Publisher

log = logging.getLogger(__name__)

_BATCH_SECONDS = 0.25


def as_they_happen(
    events: list[Event],
    now: Callable[[], float] = time.time,
    sleep: Callable[[float], None] = time.sleep,
) -> Iterator[list[Event]]:
    """Yield sorted events in batches, none before its time. Blocks in between."""
    sent = 0
    while sent < len(events):
        due = bisect_right(events, now(), sent, key=lambda event: event.ts)
        if due > sent:
            yield events[sent:due]
            sent = due
        else:
            sleep(_BATCH_SECONDS)


@click.command()
@click.option("--epochs", type=click.IntRange(0), default=0, help="0 runs until it is stopped.")
@epoch_option
@click.option(
    "--repair-after",
    type=click.IntRange(1),
    metavar="EPOCHS",
    help="Fix every fault after this many epochs, and print the new truth.",
)
@click.option(
    "--topology-out",
    type=click.Path(dir_okay=False),
    metavar="FILE",
    help="Write the fabric's topology here first, for the stream and the sink.",
)
@click.option(
    "--partitions",
    type=click.IntRange(1),
    default=DEFAULT_PARTITIONS,
    help="Of the input topics, when none exists yet.",
)
@simulation_options(default="demo")
@kafka_options()
def feed(
    simulation: Simulation,
    kafka: KafkaSettings,
    epochs: int,
    epoch: int,
    repair_after: int | None,
    topology_out: str | None,
    partitions: int,
) -> None:
    """Publish a simulated fabric to Kafka, in real time.

    It prints the truth as one line of JSON, then begins with the epoch that is under way.
    """
    with interruptible(), suppress(KeyboardInterrupt):
        if topology_out:
            save_topology(simulation.topology, topology_out)
        publisher = Publisher(kafka, partitions)
        click.echo(orjson.dumps(simulation.truth.to_json()))
        start = time.time() + 1  # an epoch in its last second might close before its events arrive
        for number in range(epochs) if epochs else count():
            if number == repair_after:
                click.echo(orjson.dumps(Truth({}).to_json()))
            repaired = repair_after is not None and number >= repair_after
            simulated = simulation.epoch(number, start=start, length=epoch, repaired=repaired)
            for batch in as_they_happen(simulated.events):
                publisher.send(batch)
            publisher.flush()
            log.info("Published %d events of epoch %d", len(simulated.events), simulated.start)

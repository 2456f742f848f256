"""`dropvote replay`."""

import logging
import sqlite3
import time
from collections.abc import Iterable, Iterator
from contextlib import closing
from itertools import groupby

import click

from dropvote.cli.signals import interruptible
from dropvote.codec import decode_event, encode_event
from dropvote.errors import UserError
from dropvote.eventfiles import read_events
from dropvote.events import Event
from dropvote.kafka.settings import KafkaSettings, kafka_options
from dropvote.printable import printable
from producers.publish import DEFAULT_PARTITIONS, Publisher

log = logging.getLogger(__name__)

_BAD_LINES_SHOWN = 20


def in_time_order(events: Iterable[Event]) -> Iterator[Event]:
    """Sort through a temporary SQLite file, so that the events need not fit in memory."""
    try:
        with closing(sqlite3.connect("")) as spill:
            spill.execute("CREATE TABLE events (ts REAL, line BLOB)")
            rows = ((event.ts, encode_event(event)) for event in events)
            spill.executemany("INSERT INTO events VALUES (?, ?)", rows)
            for (line,) in spill.execute("SELECT line FROM events ORDER BY ts"):
                yield decode_event(line)
    except sqlite3.OperationalError as error:
        raise UserError(f"Cannot sort the events: {error}. Set TMPDIR to a larger disk.") from None


@click.command()
@click.argument(
    "files", nargs=-1, required=True, type=click.Path(exists=True, dir_okay=False, allow_dash=True)
)
@click.option(
    "--partitions",
    type=click.IntRange(1),
    default=DEFAULT_PARTITIONS,
    help="Of the input topics, when none exists yet.",
)
@kafka_options()
def replay(files: tuple[str, ...], partitions: int, kafka: KafkaSettings) -> None:
    """Publish files of events to Kafka, in time order, and wait for the broker to take them.

    FILES are JSON Lines in any order, gzipped or not; - is standard input. A line that is no
    event is reported and left out.
    """
    published = bad_lines = 0
    newest = 0.0

    def report(problem: str) -> None:
        nonlocal bad_lines
        bad_lines += 1
        if bad_lines <= _BAD_LINES_SHOWN:
            log.warning("%s", printable(problem))

    publisher = Publisher(kafka, partitions, replayed=True)
    with interruptible():
        # Epochs are whole seconds long, so one second's events share an epoch of any length.
        for _, second in groupby(in_time_order(read_events(files, report)), lambda e: int(e.ts)):
            events = list(second)
            publisher.send(events)
            published, newest = published + len(events), events[-1].ts
        publisher.flush()
    if bad_lines and not published:
        raise UserError(f"{', '.join(files)}: no line is a valid event, so nothing was published.")
    if (ahead := newest - time.time()) > 1:
        log.warning(
            "The newest event is %.0f s in the future. The stream waits for an epoch's end, and "
            "leaves out what is further ahead than its --max-skew.",
            ahead,
        )
    left_out = f", and left out {bad_lines} bad lines" if bad_lines else ""
    published -= publisher.samples_left_out
    log.info("Published %d events to %s%s", published, kafka.broker, left_out)

"""Where a command that looks at recent events gets them: from files, or from Kafka."""

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

import click

from dropvote.cli.options.durations import Duration
from dropvote.eventfiles import read_events
from dropvote.events import Event
from dropvote.kafka.recent import read_recent
from dropvote.kafka.settings import KafkaSettings, kafka_options
from dropvote.printable import printable

_REPORTED_LINES = 20


def recent_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add Kafka's options, and `--last`."""
    last = click.option(
        "--last", type=Duration(), default="5m", help="How far back to read from Kafka."
    )
    return kafka_options(required=False)(last(command))


def events_from(
    files: Sequence[str], kafka: KafkaSettings | None, topics: Collection[str], last: float
) -> Iterator[Event]:
    """Yield the events of the files if there are any, and else Kafka's. Bad lines are skipped."""
    bad_lines = 0

    def report(problem: str) -> None:
        nonlocal bad_lines
        bad_lines += 1
        if bad_lines <= _REPORTED_LINES:
            click.echo(printable(problem), err=True)

    if files:
        yield from read_events(files, report)
    elif kafka:
        yield from read_recent(kafka, topics, last, report)
    else:
        raise click.UsageError("Give files of events, or --broker.")
    if bad_lines:
        click.echo(f"Skipped {bad_lines:,} bad line{'s' * (bad_lines > 1)}.", err=True)

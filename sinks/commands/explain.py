"""`dropvote explain`."""

import time
from pathlib import Path

import click
import orjson
from rich.console import Console

from dropvote.cli.options.common import format_option
from dropvote.redis.store import Store
from dropvote.times import parse_time
from sinks.commands.history_options import history_option, sinks_history
from sinks.commands.options import redis_option
from sinks.commands.terminal import explanation_lines
from sinks.history.reader import History, reading_of
from sinks.search import explanation
from sinks.search.query import name_query, parse_query


@click.command()
@click.argument("query", nargs=-1)
@click.option("--host", help="A host's name, taken as it is. QUERY overrides it.")
@click.option("--since", metavar="TIME", help="Such as 15m, 2026-09-21T14:00Z, or Unix seconds.")
@click.option("--until", metavar="TIME", help="The same forms. With neither, all that is kept.")
@click.option(
    "--limit",
    type=click.IntRange(1, explanation.MAX_LIMIT),
    default=explanation.DEFAULT_LIMIT,
    help="Show the newest so many flows.",
)
@history_option
@redis_option
@format_option
def explain(
    query: tuple[str, ...],
    host: str | None,
    since: str | None,
    until: str | None,
    limit: int,
    history_directory: Path | None,
    store: Store,
    output_format: str,
) -> None:
    """Show the retransmitting flows that match QUERY, their paths, and the link at fault.

    \b
    dropvote explain web-17 --since 1h              from or to a host
    dropvote explain web-17 db-3                    between two hosts
    dropvote explain agg1 tor2                      what a link hit, or paste the alert's title
    dropvote explain agg1                           through a switch
    dropvote explain storage                        a service, or :5432 for a port
    dropvote explain shop/checkout                  a name in Kubernetes
    dropvote explain 10.0.9.7                       an address, ADDRESS:PORT or a CIDR
    dropvote explain 10.0.1.2:40000 10.0.9.7:443    a connection, in both directions
    """
    wanted = name_query(host) if host and not query else parse_query(" ".join(query))
    start, end = (None if t is None else parse_time(t, time.time()) for t in (since, until))
    with store.client() as client:
        history = History.open(history_directory) if history_directory else sinks_history(client)
        with reading_of(history) as reading:
            answer = explanation.explain(client, wanted, start, end, limit, reading)
    if output_format == "json":
        click.echo(orjson.dumps(answer))
        return
    console = Console(soft_wrap=True)
    for line in explanation_lines(answer):
        console.print(line)

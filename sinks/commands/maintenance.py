"""`dropvote maintenance`."""

import getpass
import re
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import click
import orjson

from dropvote.cli.options.common import format_option
from dropvote.errors import UserError
from dropvote.incidents import OPEN, Incident, Window
from dropvote.incidents.maintenance import places_of, window_over
from dropvote.limits import MAX_NAME_LENGTH
from dropvote.printable import printable
from dropvote.redis.store import Client, Store
from dropvote.times import format_duration, format_time, parse_time
from sinks.commands.options import Duration, redis_option
from sinks.records import DAY
from sinks.search.names import unknown_place
from sinks.store import checkpoint
from sinks.store import maintenance as windows
from sinks.store.rankings import DROPS

MAX_REASON_LENGTH = 500
MAX_DURATION = 366 * DAY

_PORT = r"\s\([^)]*\)"  # as in an alert's title
_BETWEEN_ENDS = r"\s*(?:<->|->|→)\s*"


def _devices(ctx: click.Context, param: click.Parameter, words: tuple[str, ...]) -> tuple[str, ...]:
    parts = (part for word in words for part in re.split(_BETWEEN_ENDS, re.sub(_PORT, "", word)))
    names = tuple(filter(None, map(str.strip, parts)))
    if len(names) not in (1, 2) or len({name.casefold() for name in names}) < len(names):
        raise click.BadParameter("give a switch, or the two ends of a link, such as: agg6 tor7")
    if not all(name.isprintable() and len(name) <= MAX_NAME_LENGTH for name in names):
        raise click.BadParameter("that is not a device's name")
    return names


def _reason(ctx: click.Context, param: click.Parameter, text: str) -> str:
    if not 0 < len(text.strip()) <= MAX_REASON_LENGTH:
        raise click.BadParameter(f"say why, in up to {MAX_REASON_LENGTH} characters")
    return printable(text.strip())


def _place_argument(command: Callable[..., Any]) -> Callable[..., Any]:
    return click.argument("devices", nargs=-1, metavar="DEVICE [DEVICE]", callback=_devices)(
        command
    )


def _author() -> str:
    with suppress(OSError, KeyError):  # a container's user may have no name
        return printable(getpass.getuser())
    return "unknown"


def _describe(window: Window, now: float) -> str:
    until = f"until {format_time(window.end)} ({format_duration(window.end - now)})"
    return printable(
        f"{window.title} is in maintenance {until}, by {window.author}: {window.reason}"
    )


def _check_names(client: Client, store: Store, devices: tuple[str, ...]) -> None:
    """A window with a mistyped name, or in another Redis, would let the work page."""
    if DROPS.read(client) is None:
        raise UserError(
            f"{store.name} has no ranking, so no sink seems to use it. "
            "Check --redis and --fabric, or add --force."
        )
    if problem := unknown_place(client, devices):
        raise UserError(f"{problem} If you are sure, add --force.")


@click.group()
def maintenance() -> None:
    """Keep a link or a switch from paging while it is worked on. It is still measured."""


@maintenance.command()
@_place_argument
@click.option("--reason", required=True, callback=_reason, help="Shown wherever its incident is.")
@click.option("--for", "duration", type=Duration(), help="How long it lasts, such as 2h.")
@click.option("--until", metavar="TIME", help="Or when it ends, such as 2026-09-21T18:00Z.")
@click.option("--force", is_flag=True, help="Accept a name or a link that the sink lacks.")
@redis_option
def start(
    devices: tuple[str, ...],
    reason: str,
    duration: int | None,
    until: str | None,
    force: bool,
    store: Store,
) -> None:
    """Put a link, in both directions, or a switch with its links, in maintenance.

    Starting it again gives it a new end and reason.
    """
    if (duration is None) == (until is None):
        raise click.UsageError("Give its end, with either --for or --until.")
    now = time.time()
    ends = parse_time(until, now) if until is not None else now + (duration or 0)
    if not now < ends <= now + MAX_DURATION:
        raise UserError(
            f"It would end at {format_time(ends)}. Give a time in the coming year, or use --for."
        )
    window = Window(devices, reason, _author(), round(now, 3), round(ends, 3))
    with store.client() as client:
        if not force:
            _check_names(client, store, devices)
        windows.write(client, window, now)
        incidents = [i for i in checkpoint.read_incidents(client) if i["status"] == OPEN]
        all_windows = windows.in_force(client, now)
    click.echo(_describe(window, now))
    for incident in map(Incident.from_json, incidents):
        if any(window.covers(*ends) for ends in places_of(incident.fault)):
            quiet = window_over(incident.fault, incident.last_blamed, all_windows)
            effect = "no longer pages" if quiet else "still pages, for its other candidates"
            click.echo(printable(f"Incident {incident.id} {effect}: {incident.title}"))


@maintenance.command()
@_place_argument
@redis_option
def end(devices: tuple[str, ...], store: Store) -> None:
    """End a link's or a switch's maintenance early. If it is blamed after that, it pages."""
    now = time.time()
    wanted = Window(devices, "", "", now, now)
    with store.client() as client:
        current = windows.in_force(client, now)
        found = [w for w in current if w.covers(*devices) and wanted.covers(*w.devices)]
        if not found:
            titles = ", ".join(window.title for window in current) or "none"
            raise UserError(f"{wanted.title} is not in maintenance. In maintenance now: {titles}.")
        for window in found:
            windows.write(client, window._replace(end=now), now)
            click.echo(printable(f"{window.title} is out of maintenance."))


@maintenance.command("list")
@redis_option
@format_option
def list_windows(store: Store, output_format: str) -> None:
    """Show what is in maintenance now."""
    now = time.time()
    with store.client() as client:
        current = windows.in_force(client, now)
    for window in current:
        click.echo(
            orjson.dumps(window.to_json()) if output_format == "json" else _describe(window, now)
        )
    if not current and output_format == "table":
        click.echo("Nothing is in maintenance.")

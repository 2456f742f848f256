"""The options of the history, for the sink that writes it and the commands that read it."""

import functools
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from dropvote.redis.store import Client
from sinks.commands.options import Duration
from sinks.history.folder import STATE, Folder
from sinks.history.reader import History, noted_location
from sinks.history.writer import Limits

_DIRECTORY = click.Path(file_okay=False, readable=False, path_type=Path)


class Size(click.ParamType):
    name = "SIZE"

    def convert(self, value: Any, param: Any, ctx: Any) -> int:
        size = re.fullmatch(r"([0-9]{1,15}(?:\.[0-9]+)?) ?(?:([kmgt])(i?))?b?", str(value).lower())
        if not size:
            self.fail("give a size such as 500MB, 20GB or 1TiB", param, ctx)
        unit = (1024 if size[3] else 1000) ** ("-kmgt".index(size[2] or "-"))
        if (count := int(float(size[1]) * unit)) < 10**6:
            self.fail("it must be at least 1MB", param, ctx)
        return count


def keeping_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the sink's options, which it gets as `history`: a folder and its limits, or None."""

    @click.option(
        "--history",
        type=_DIRECTORY,
        metavar="DIRECTORY",
        help="Keep verdicts, faults and incidents there, as Parquet.",
    )
    @click.option(
        "--history-retention", type=Duration(), default="30d", help="How long the history is kept."
    )
    @click.option(
        "--history-limit",
        type=Size(),
        default="20GB",
        help="Past this much on disk, the history's oldest verdicts go early.",
    )
    @functools.wraps(command)
    def with_history(
        history: Path | None, history_retention: int, history_limit: int, **options: Any
    ) -> Any:
        limits = Limits(history_retention, history_limit)
        return command(history=history and (Folder(history), limits), **options)

    return with_history


history_option = click.option(
    "--history",
    "history_directory",
    type=_DIRECTORY,
    metavar="DIRECTORY",
    show_default="the sink's, if it is on this machine",
    help="The directory of `sink --history`.",
)


def sinks_history(client: Client) -> History | None:
    """Give the history of the sink that uses this Redis, if it is here. Raises UserError."""
    directory = noted_location(client)
    if directory and os.access(directory / STATE, os.R_OK):
        history = History.open(directory)
        if (history.folder.state() or {}).get("fabric") == client.fabric:
            return history
    return None

"""Options that the sink shares with the commands that read what it stored."""

from typing import Any

import click

from dropvote.errors import UserError
from sinks.records import DAY
from sinks.store.connection import Store
from sinks.times import parse_duration


class Duration(click.ParamType):
    name = "DURATION"

    def convert(self, value: Any, param: Any, ctx: Any) -> int:
        try:
            seconds = parse_duration(str(value))
        except UserError as error:
            self.fail(str(error), param, ctx)
        if not 1 <= seconds <= 3650 * DAY:
            self.fail("it must be from one second to ten years", param, ctx)
        return int(seconds)


redis_option = click.option(
    "--redis",
    "store",
    default="redis://127.0.0.1:6379/0",
    metavar="URL",
    callback=lambda _context, _parameter, url: Store(url),
    help="With a password in it, set DROPVOTE_REDIS instead: other users can read a command line.",
)

stale_after_option = click.option(
    "--stale-after",
    type=Duration(),
    help="Age at which the latest ranking means a dead pipeline.  [default: three epochs]",
)

"""Options that the sink shares with the commands that read what it stored."""

import functools
from collections.abc import Callable
from typing import Any

import click

from dropvote.errors import UserError
from dropvote.kafka.fabrics import fabric_option
from dropvote.redis.store import Store
from dropvote.times import parse_duration
from sinks.records import DAY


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


redis_url_option = click.option(
    "--redis",
    "redis_url",
    default="redis://127.0.0.1:6379/0",
    metavar="URL",
    help="With a password in it, set DROPVOTE_REDIS instead: other users can read a command line.",
)


def redis_option(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add --redis and --fabric to a command, which gets them as `store`."""

    @redis_url_option
    @fabric_option
    @functools.wraps(command)
    def with_store(redis_url: str, fabric: str | None, **options: Any) -> Any:
        return command(store=Store(redis_url, fabric), **options)

    return with_store


stale_after_option = click.option(
    "--stale-after",
    type=Duration(),
    help="Age at which the latest ranking means a dead pipeline.  [default: three epochs]",
)

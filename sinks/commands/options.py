"""Options that the sink shares with the commands that read what it stored."""

import functools
from collections.abc import Callable
from typing import Any

import click

from dropvote.cli.options.durations import Duration as Duration
from dropvote.kafka.fabrics import fabric_option
from dropvote.redis.store import Store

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

"""The analysis's flags, shared by every command that ranks."""

import functools
from collections.abc import Callable
from dataclasses import fields
from typing import Any

import click

from dropvote.analysis.settings import ADJUSTMENTS, METHODS, Settings
from dropvote.cli.options.clos import Rate
from dropvote.cli.options.common import Number

_OPTIONS = (
    click.option(
        "--method",
        type=click.Choice(METHODS, case_sensitive=False),
        default=Settings.method,
        help="What is blamed. vote is the paper's Algorithm 1; the last three, its baselines.",
    ),
    click.option(
        "--top",
        type=click.IntRange(min=1),
        default=Settings.top,
        metavar="N",
        help="Links to list by votes.",
    ),
    click.option(
        "--threshold",
        type=Number(0, 1),
        default=Settings.threshold,
        metavar="SHARE",
        help="Algorithm 1 stops at a link with less than this share of all votes.",
    ),
    click.option(
        "--adjustment",
        type=click.Choice(ADJUSTMENTS, case_sensitive=False),
        default=Settings.adjustment,
        help="Algorithm 1 counts the votes owed to a link, or estimates them from the topology.",
    ),
    click.option(
        "--time-limit",
        type=Number(min=0, min_open=True),
        default=Settings.time_limit,
        metavar="SECONDS",
        help="Time that the binary or integer program may take over one epoch.",
    ),
    click.option(
        "--critical-drop-rate",
        type=Rate(),
        default=f"{Settings.critical_drop_rate:.1%}",
        help="Loss from this rate up is critical, and is a fault even if every link has it.",
    ),
)


def analysis_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the flags to a command, which receives them as one argument, `settings`."""

    @functools.wraps(command)
    def with_settings(*args: Any, **kwargs: Any) -> Any:
        chosen = {field.name: kwargs.pop(field.name) for field in fields(Settings)}
        return command(*args, settings=Settings(**chosen), **kwargs)

    decorated: Callable[..., Any] = with_settings
    for option in reversed(_OPTIONS):
        decorated = option(decorated)
    return decorated

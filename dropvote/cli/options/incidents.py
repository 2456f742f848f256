"""The options that say when incidents open and end."""

import functools
from collections.abc import Callable
from typing import Any

import click

from dropvote.cli.options.durations import Duration
from dropvote.incidents.policy import CLOSE_AFTER_REPAIR, CLOSE_AFTER_SILENCE, Policy


def policy_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the flags to a command, which gets them as `policy` and sets its critical drop rate."""

    @click.option(
        "--open-after",
        type=click.IntRange(1, 1000),
        default=Policy().open_after,
        metavar="EPOCHS",
        help="Epochs of blame that open an incident.",
    )
    @click.option(
        "--close-after",
        type=click.IntRange(1, 1000),
        show_default=(
            f"{CLOSE_AFTER_REPAIR}, or {CLOSE_AFTER_SILENCE} if the analysis sees no repairs"
        ),
        metavar="EPOCHS",
        help="Epochs in a row without blame before one resolves.",
    )
    @click.option(
        "--unconfirmed-after",
        type=Duration(),
        default=f"{Policy().unconfirmed_after // 60}m",
        help="How long an incident waits for traffic to confirm a repair.",
    )
    @functools.wraps(command)
    def with_policy(
        open_after: int, close_after: int | None, unconfirmed_after: int, **options: Any
    ) -> Any:
        return command(policy=Policy(open_after, close_after, unconfirmed_after), **options)

    return with_policy

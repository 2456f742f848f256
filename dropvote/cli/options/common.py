"""The options that most commands take."""

import math
from typing import Any

import click

from dropvote.events import DEFAULT_EPOCH


class Number(click.FloatRange):
    def convert(self, value: Any, param: Any, ctx: Any) -> float:
        number = float(super().convert(value, param, ctx))
        if math.isnan(number):  # it compares false with both ends of a range, so it passes any
            self.fail("nan is not a number.", param, ctx)
        return number


class Seconds(Number):
    name = "number of seconds"


epoch_option = click.option(
    "--epoch",
    type=click.IntRange(1, 3600),
    default=DEFAULT_EPOCH,
    metavar="SECONDS",
    help="Length of an epoch. Agents and the stream must agree on it.",
)

grace_option = click.option(
    "--grace",
    type=Seconds(0, 3600),
    default=5.0,
    metavar="SECONDS",
    help="How long after its end an epoch still takes events.",
)

format_option = click.option(
    "--format",
    "output_format",
    type=click.Choice(["table", "json"], case_sensitive=False),
    default="table",
    help="json prints one object a line.",
)

topology_option = click.option(
    "--topology",
    "topology_file",
    type=click.Path(dir_okay=False),
    metavar="FILE",
    help="Devices, addresses and cables, as JSON or YAML. With none, addresses stand as names.",
)

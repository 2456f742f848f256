"""The lab's command-line options, which `dropvote lab` and `dropvote demo --lab` share."""

from typing import Any, NoReturn

import click

from dropvote.cli.options.clos import Rate
from dropvote.errors import UserError
from dropvote.lab.loss import Bottleneck, LinkLoss
from dropvote.topology import Link, Topology


class _LinkSetting(click.ParamType):
    """FROM:TO=VALUE, which sets something on one direction of a link."""

    example: str

    def split(self, value: str, param: Any, ctx: Any) -> tuple[Link, str]:
        try:
            link, setting = value.split("=")
            source, target = link.split(":")
        except ValueError:
            self.malformed(value, param, ctx)
        return (source, target), setting

    def malformed(self, value: str, param: Any, ctx: Any) -> NoReturn:
        self.fail(f"{value!r} is not {self.name}, such as {self.example}", param, ctx)


class LinkLossType(_LinkSetting):
    name, example = "FROM:TO=RATE", "agg1:tor2=1%"

    def convert(self, value: Any, param: Any, ctx: Any) -> LinkLoss:
        if isinstance(value, LinkLoss):
            return value
        link, share = self.split(value, param, ctx)
        rate = Rate().convert(share, param, ctx)
        if rate < 1e-6:
            self.fail(f"the rate in {value!r} must be at least 0.0001%", param, ctx)
        return LinkLoss(link, rate)


class BottleneckType(_LinkSetting):
    name, example = "FROM:TO=MBITS", "tor3:h9=20"

    def convert(self, value: Any, param: Any, ctx: Any) -> Bottleneck:
        if isinstance(value, Bottleneck):
            return value
        link, number = self.split(value, param, ctx)
        try:
            megabits = float(number)
        except ValueError:
            self.malformed(value, param, ctx)
        if not 0.1 <= megabits <= 100_000:
            self.fail(f"the rate in {value!r} must be from 0.1 to 100000 Mbit/s", param, ctx)
        return Bottleneck(link, megabits)


loss_option = click.option(
    "--loss",
    "faults",
    type=LinkLossType(),
    multiple=True,
    help="Drop this share of a directed link of the lab, as in agg1:tor2=1%. May be repeated.",
)

congest_option = click.option(
    "--congest",
    "bottlenecks",
    type=BottleneckType(),
    multiple=True,
    help="Hold a directed link of the lab to this many Mbit/s, as in tor3:h9=20. May be repeated.",
)


def check_links(
    faults: tuple[LinkLoss, ...], bottlenecks: tuple[Bottleneck, ...], topology: Topology
) -> None:
    """Raise UserError for a link that the lab does not have."""
    links = [("--loss", fault.link) for fault in faults]
    links += [("--congest", bottleneck.link) for bottleneck in bottlenecks]
    for option, (source, target) in links:
        if source not in topology.devices:
            names = ", ".join(topology.devices)
            raise UserError(f'{option}: the lab has no device "{source}". It has {names}.')
        if target not in topology.neighbours[source]:
            names = ", ".join(topology.neighbours[source])
            raise UserError(
                f'{option}: {source} has no link to "{target}". It has links to {names}.'
            )

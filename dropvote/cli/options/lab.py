"""The lab's command-line options, which `dropvote lab` and `dropvote demo --lab` share."""

from typing import Any

import click

from dropvote.cli.options.clos import Rate
from dropvote.errors import UserError
from dropvote.lab.loss import LinkLoss
from dropvote.topology import Topology


class LinkLossType(click.ParamType):
    name = "FROM:TO=RATE"

    def convert(self, value: Any, param: Any, ctx: Any) -> LinkLoss:
        if isinstance(value, LinkLoss):
            return value
        try:
            link, share = value.split("=")
            source, target = link.split(":")
        except ValueError:
            self.fail(f"{value!r} is not FROM:TO=RATE, such as agg1:tor2=1%", param, ctx)
        rate = Rate().convert(share, param, ctx)
        if rate < 1e-6:
            self.fail(f"the rate in {value!r} must be at least 0.0001%", param, ctx)
        return LinkLoss((source, target), rate)


loss_option = click.option(
    "--loss",
    "faults",
    type=LinkLossType(),
    multiple=True,
    help="Drop this share of a directed link of the lab, as in agg1:tor2=1%. May be repeated.",
)


def check_faults(faults: tuple[LinkLoss, ...], topology: Topology) -> None:
    """Raise UserError for a link that the lab does not have."""
    for (source, target), _ in faults:
        if source not in topology.devices:
            names = ", ".join(topology.devices)
            raise UserError(f'--loss: the lab has no device "{source}". It has {names}.')
        if target not in topology.neighbours[source]:
            names = ", ".join(topology.neighbours[source])
            raise UserError(f'--loss: {source} has no link to "{target}". It has links to {names}.')

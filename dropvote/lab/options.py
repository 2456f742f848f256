"""The lab's command-line options, which `dropvote lab` and `dropvote demo --lab` share."""

from typing import Any, NamedTuple

import click

from dropvote.errors import UserError
from dropvote.options import HostPort
from dropvote.topology import Link, Topology
from dropvote.topology.options import Rate


class Fault(NamedTuple):
    link: Link
    rate: float


class FaultType(click.ParamType):
    name = "FROM:TO=RATE"

    def convert(self, value: Any, param: Any, ctx: Any) -> Fault:
        if isinstance(value, Fault):
            return value
        try:
            link, share = value.split("=")
            source, target = link.split(":")
        except ValueError:
            self.fail(f"{value!r} is not FROM:TO=RATE, such as agg1:tor2=1%", param, ctx)
        rate = Rate().convert(share, param, ctx)
        if rate < 1e-6:
            self.fail(f"the rate in {value!r} must be at least 0.0001%", param, ctx)
        return Fault((source, target), rate)


loss_option = click.option(
    "--loss",
    "faults",
    type=FaultType(),
    multiple=True,
    help="Drop this share of a directed link of the lab, as in agg1:tor2=1%. May be repeated.",
)


def check_faults(faults: tuple[Fault, ...], topology: Topology) -> None:
    """Raise UserError for a link that the lab does not have."""
    for (source, target), _ in faults:
        if source not in topology.devices:
            names = ", ".join(topology.devices)
            raise UserError(f'--loss: the lab has no device "{source}". It has {names}.')
        if target not in topology.neighbours[source]:
            names = ", ".join(topology.neighbours[source])
            raise UserError(f'--loss: {source} has no link to "{target}". It has links to {names}.')


def loopback_port(broker: str) -> int:
    """Give the port of a broker that the lab can relay to. Raises UserError."""
    endpoint = HostPort().convert(broker, None, None)
    if endpoint.host not in ("127.0.0.1", "localhost"):
        raise UserError(
            f"The lab reaches only a broker on 127.0.0.1, not {endpoint}: "
            "none of its traffic may leave this machine."
        )
    return endpoint.port

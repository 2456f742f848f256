"""Options that several commands share, so that they are spelled and checked one way."""

from typing import Any, NamedTuple

import click

from dropvote.events import DEFAULT_EPOCH


class Endpoint(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class HostPort(click.ParamType):
    """HOST:PORT, [V6]:PORT, or a port alone, which means loopback."""

    name = "HOST:PORT"

    def convert(self, value: Any, param: Any, ctx: Any) -> Endpoint:
        if isinstance(value, Endpoint):
            return value
        host, _, port = str(value).strip().rpartition(":")
        if not (port.isascii() and port.isdigit() and int(port) <= 65535) or "/" in host:
            self.fail(f"{value!r} is not HOST:PORT, such as 127.0.0.1:9092", param, ctx)
        return Endpoint(host.strip("[]") or "127.0.0.1", int(port))


epoch_option = click.option(
    "--epoch",
    type=click.IntRange(1, 3600),
    default=DEFAULT_EPOCH,
    metavar="SECONDS",
    help="Length of an epoch. Agents and the stream must agree on it.",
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

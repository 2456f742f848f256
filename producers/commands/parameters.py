"""The types of the agent's options. Each takes a list with commas, as a variable must hold one."""

import ipaddress
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import urlsplit

import click

from dropvote import limits
from dropvote.addresses import canonical_address
from producers.agent.watching.scope import Network

T = TypeVar("T")
Callback = Callable[[click.Context, click.Parameter, Any], T]


tracefs_option = click.option(
    "--tracefs",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Where tracefs is mounted, if not in the usual place.",
)


def each(parse: Callable[[str], T]) -> Callback[tuple[T, ...]]:
    """Make the callback of a repeatable option from a parser that raises ValueError."""

    def callback(ctx: click.Context, _: click.Parameter, values: Iterable[str]) -> tuple[T, ...]:
        try:
            # An empty value is parsed, and so refused: it is most likely an unset shell variable.
            parts = (part for value in values for part in value.strip(", ").split(","))
            return tuple(parse(part.strip()) for part in parts)
        except ValueError as error:
            raise click.BadParameter(str(error)) from None

    return callback


def network(text: str) -> Network:
    try:
        interface = ipaddress.ip_interface(text)
    except ValueError:
        raise ValueError(f"{text!r} is not a range, such as 10.0.0.0/8 or fd00::/48") from None
    found = interface.network
    # Flows on IPv6 sockets are reported as IPv4, so a mapped range must be too.
    if isinstance(found, ipaddress.IPv6Network) and found.network_address.ipv4_mapped:
        return ipaddress.IPv4Network((found.network_address.ipv4_mapped, found.prefixlen - 96))
    return found


def ports(text: str) -> range:
    match = re.fullmatch(r"(\d{1,5})(?:-(\d{1,5}))?", text, re.ASCII)
    if not match or not 0 < int(match[1]) <= int(match[2] or match[1]) <= 65535:
        raise ValueError(f"{text!r} is not a port or a range of them, such as 443 or 8000-8099")
    return range(int(match[1]), int(match[2] or match[1]) + 1)


def service(text: str) -> tuple[range, str]:
    numbers, _, name = (part.strip() for part in text.partition("="))
    if not 0 < len(name) <= limits.MAX_SERVICE_LENGTH or not name.isprintable():
        raise ValueError(
            f"{text!r} is not PORT=NAME, such as 5432=postgres, "
            f"with a name of up to {limits.MAX_SERVICE_LENGTH} characters"
        )
    return ports(numbers), name


def host_name(ctx: click.Context, _: click.Parameter, value: str) -> str:
    if not 0 < len(value) <= limits.MAX_NAME_LENGTH or not value.isprintable():
        raise click.BadParameter(f"a name has 1 to {limits.MAX_NAME_LENGTH} printable characters")
    return value


def address(ctx: click.Context, _: click.Parameter, value: str | None) -> str | None:
    try:
        return None if value is None else canonical_address(value)
    except ValueError:
        raise click.BadParameter(f"{value!r} is not an IP address") from None


def http_url(ctx: click.Context, _: click.Parameter, value: str | None) -> str | None:
    if value is None:
        return None
    try:
        url = urlsplit(value)
        if url.scheme in ("http", "https") and url.hostname and url.port != 0 and not url.username:
            return url._replace(fragment="").geturl()
    except ValueError:
        pass
    raise click.BadParameter("it must be like http://HOST:PORT/PATH, with no user name in it")

"""A server's address and port, as a user types them."""

import re
from typing import Any, NamedTuple

import click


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
        is_port = re.fullmatch("0*[0-9]{1,5}", port) and int(port) <= 65535
        # The last group of a bare IPv6 address, such as fd00::1, looks like a port.
        if not is_port or "/" in host or re.search("(?<!:):$", host):
            self.fail(f"{value!r} is not HOST:PORT, such as 127.0.0.1:9092", param, ctx)
        return Endpoint(host.strip("[]") or "127.0.0.1", int(port))

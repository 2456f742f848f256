"""What one device says of its neighbours, whichever program said it."""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from ipaddress import ip_address
from typing import Any, NamedTuple

from dropvote.errors import UserError
from dropvote.topology.files import interface_address
from dropvote.topology.graph import HOST, SWITCH
from dropvote.topology.importers.ports import mac_address

_NOT_SPACE = re.compile(r"\S")


class Chassis(NamedTuple):
    name: str  # empty when it announces none
    id: str = ""
    role: str | None = None
    addresses: tuple[str, ...] = ()


class Neighbour(NamedTuple):
    local_port: str
    chassis: Chassis
    port: str
    is_alias: bool  # the neighbour may call that port something else itself
    description: str


class Report(NamedTuple):
    """What one device sees."""

    source: str
    local: Chassis | None
    neighbours: list[Neighbour]


def announced_chassis(
    name: str, identifier: str, capabilities: Iterable[str] = (), addresses: Iterable[str] = ()
) -> Chassis:
    """Take a chassis as it is announced. Each vendor writes a MAC address in its own way."""
    enabled = {capability.lower().removesuffix("only") for capability in capabilities}
    role = SWITCH if enabled & {"bridge", "router"} else HOST if "station" in enabled else None
    routable = []
    for value in addresses:
        with suppress(ValueError):  # the field may hold any kind of address
            address = interface_address(value)
            if not (ip_address(address).is_link_local or ip_address(address).is_loopback):
                routable.append(address)
    return Chassis(name, mac_address(identifier) or identifier, role, tuple(routable))


def announced_neighbour(
    source: str, local_port: str, chassis: Chassis, port: str, is_name: bool, description: str = ""
) -> Neighbour:
    """Take a neighbour as it is announced. Raises UserError.

    Where the port's id is a MAC address or an index, its description usually has its name.
    """
    if not (chassis.name or chassis.id):
        raise UserError(f'{source}: the neighbour on "{local_port}" has no chassis name or id.')
    if not port or port.isdigit() or mac_address(port):
        is_name = is_name and port.isdigit()
        port = description if len(description.split()) == 1 else mac_address(port) or port
    return Neighbour(local_port, chassis, port, not is_name, description)


def json_documents(text: str, source: str) -> Iterator[Any]:
    """Yield the outputs of several commands, saved one after the other. Raises UserError."""
    decoder, position = json.JSONDecoder(), 0
    while start := _NOT_SPACE.search(text, position):
        try:
            document, position = decoder.raw_decode(text, start.start())
        except json.JSONDecodeError as error:
            raise UserError(f"{source}, line {error.lineno}: not valid JSON: {error.msg}") from None
        except (RecursionError, ValueError) as error:
            raise UserError(f"{source}: not valid JSON: {error}") from None
        yield document


def each(parent: Any, key: str) -> list[Any]:
    """Give what stands under a key as a list, whether it is written as one thing or several."""
    value = parent.get(key) if isinstance(parent, dict) else None
    return value if isinstance(value, list) else [] if value is None else [value]


def first(parent: Any, key: str) -> Any:
    return next(iter(each(parent, key)), None)


def text_of(value: Any) -> str:
    """Give a field's text. lldpd may wrap it in "value", and Junos in "data"."""
    value = value.get("value", value.get("data")) if isinstance(value, dict) else value
    return str(value).strip() if type(value) in (str, int) else ""

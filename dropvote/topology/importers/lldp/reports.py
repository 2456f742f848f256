"""`lldpctl -f json` and `-f json0`: one file for each device, listing its neighbours."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from ipaddress import ip_address
from typing import Any, NamedTuple

from dropvote.errors import UserError
from dropvote.topology.files import interface_address
from dropvote.topology.graph import HOST, SWITCH

_NOT_SPACE = re.compile(r"\S")
_KEY = re.compile(r'"(lldp|local-chassis)"\s*:\s*[{\[]')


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


def recognises(text: str) -> bool:
    return text.lstrip().startswith("{") and bool(_KEY.search(text))


def read_report(text: str, source: str) -> Report:
    """Read one device's neighbours and, if the file has it, its own chassis. Raises UserError."""
    local, neighbours = None, []
    for document in _documents(text, source):
        for holder in (document, _one(document, "lldp_loc_chassis")):  # the second is SONiC's
            if own := _one(holder, "local-chassis"):
                if local:
                    raise UserError(f"{source}: it describes two devices. Give each its own file.")
                local = _chassis(own)
        for port, interface in _named(_one(document, "lldp"), "interface", "chassis"):
            far = _chassis(interface)
            if not (far.name or far.id):
                raise UserError(f'{source}: the neighbour on "{port}" has no chassis name or id.')
            neighbours.append(_neighbour(port, far, _one(interface, "port")))
    return Report(source, local, neighbours)


def _documents(text: str, source: str) -> Iterator[Any]:
    """A file may hold `lldpcli show chassis` and `show neighbors`, one after the other."""
    decoder, position = json.JSONDecoder(), 0
    while start := _NOT_SPACE.search(text, position):
        try:
            document, position = decoder.raw_decode(text, start.start())
        except json.JSONDecodeError as error:
            raise UserError(f"{source}, line {error.lineno}: not valid JSON: {error.msg}") from None
        except (RecursionError, ValueError) as error:
            raise UserError(f"{source}: not valid JSON: {error}") from None
        yield document


# `json` writes one of a thing bare and several as a list, and makes a thing's name its key.
# `json0` writes a list every time, with names under "name" and text under "value".


def _all(parent: Any, key: str) -> list[Any]:
    value = parent.get(key) if isinstance(parent, dict) else None
    return value if isinstance(value, list) else [] if value is None else [value]


def _one(parent: Any, key: str) -> Any:
    return next(iter(_all(parent, key)), None)


def _text(value: Any) -> str:
    value = value.get("value") if isinstance(value, dict) else value
    return str(value).strip() if type(value) in (str, int) else ""


def _named(parent: Any, key: str, field: str) -> Iterator[tuple[str, Any]]:
    """Yield the things under `key` with their names. `field` is one that each thing has."""
    for item in _all(parent, key):
        if isinstance(item, dict) and field in item:
            yield _text(_one(item, "name")), item
        elif isinstance(item, dict):
            yield from item.items()


def _chassis(parent: Any) -> Chassis:
    name, chassis = next(_named(parent, "chassis", "id"), ("", None))
    enabled = {
        _text(_one(capability, "type"))
        for capability in _all(chassis, "capability")
        if _one(capability, "enabled") in (True, "on")
    }
    role = SWITCH if enabled & {"Bridge", "Router"} else HOST if "Station" in enabled else None
    addresses = []
    for value in _all(chassis, "mgmt-ip"):
        with suppress(ValueError):  # the field may hold any kind of address
            address = interface_address(_text(value))
            if not (ip_address(address).is_link_local or ip_address(address).is_loopback):
                addresses.append(address)
    return Chassis(name, _text(_one(chassis, "id")), role, tuple(addresses))


def _neighbour(local_port: str, chassis: Chassis, port: Any) -> Neighbour:
    """Where the id is a MAC address or an index, the description usually has the port's name."""
    identifier, description = _one(port, "id"), _text(_one(port, "descr"))
    kind, name = _one(identifier, "type"), _text(identifier)
    if (kind == "mac" or name.isdigit()) and len(description.split()) == 1:
        name = description
    return Neighbour(local_port, chassis, name, kind != "ifname", description)

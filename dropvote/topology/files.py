"""dropvote's own topology format, as JSON or YAML."""

import os
import reprlib
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import orjson

from dropvote import limits
from dropvote.addresses import canonical_address
from dropvote.errors import UserError
from dropvote.textfiles import FileName, read_text, within_memory
from dropvote.topology.documents import parse_document, place_of
from dropvote.topology.graph import HOST, SWITCH, Cable, Device, Topology

VERSION = 1


def load_topology(path: FileName) -> Topology:
    """Read a topology file. Raises UserError with the place and the cause."""
    with within_memory(path):
        text = read_text(path)
        return topology_from_json(parse_document(text, str(path)), str(path), text)


def topology_from_json(data: Any, source: str = "topology", text: str = "") -> Topology:
    """Check a parsed file. Raises UserError, which gives the line when `text` is the file's."""
    if not isinstance(data, dict) or not all(
        isinstance(data.get(key), list) for key in ("devices", "links")
    ):
        raise UserError(
            f'{source}: a topology needs the lists "devices" and "links". '
            "`dropvote topology import` converts other formats."
        )
    if data.get("v", VERSION) not in (VERSION, str(VERSION)):
        version = reprlib.repr(data["v"])
        raise UserError(f'{source}: "v" is {version}; this release reads version {VERSION}.')
    devices: dict[str, Device] = {}
    cables: list[Cable] = []
    kind, number = "device", 0
    try:
        for entry in data["devices"]:
            number += 1
            device = _device(entry)
            if devices.setdefault(device.name, device) is not device:
                raise ValueError(f'"{device.name}" is listed twice')
        kind, number = "link", 0
        for entry in data["links"]:
            number += 1
            cables.append(_cable(entry, devices))
    except ValueError as error:
        place = place_of(text, source, f"{kind}s", number - 1)
        raise UserError(f"{place}: {error} ({kind} {number})") from None
    return Topology(devices.values(), cables)


def _name(entry: Any, key: str) -> str:
    if not isinstance(entry, dict):
        raise ValueError(f'it must be an object with "{key}"')
    return checked_name(entry.get(key), f'"{key}"')


def checked_name(value: object, what: str) -> str:
    """Trim the name of a device or port. Raises ValueError."""
    name = str(value).strip() if type(value) in (str, int) else ""
    if not 0 < len(name) <= limits.MAX_NAME_LENGTH:
        raise ValueError(f"{what} must be a name of 1 to {limits.MAX_NAME_LENGTH} characters")
    if not name.isascii() and name != name.encode(errors="replace").decode():
        raise ValueError(f"{what} is not valid Unicode: {name!a}")
    return name


def interface_address(value: object) -> str:
    """Read an address that may carry its prefix length. Raises ValueError."""
    if isinstance(value, list | dict):
        raise ValueError("an address must be text, such as 10.0.0.1")
    return canonical_address(str(value).strip().partition("/")[0])


def _device(entry: Any) -> Device:
    name = _name(entry, "name")
    role = entry["role"].strip().lower() if isinstance(entry.get("role"), str) else None
    if role not in (HOST, SWITCH):
        raise ValueError(f'the role of "{name}" must be "host" or "switch"')
    addresses = entry.get("addresses") or []
    if not isinstance(addresses, list):
        raise ValueError(f'the addresses of "{name}" must be a list')
    addresses = tuple(map(interface_address, addresses))
    if role == HOST:
        return Device(name, HOST, addresses)
    return Device(name, SWITCH, addresses, _tier(entry.get("tier"), name))


def _tier(value: object, name: str) -> int | None:
    if value in (None, ""):
        return None
    text = str(value).strip() if type(value) in (str, int) else ""
    if text not in map(str, range(1, limits.MAX_TIER + 1)):
        raise ValueError(f'the tier of "{name}" must be from 1, for a leaf, to {limits.MAX_TIER}')
    return int(text)


def unknown_device(name: str, known: list[str]) -> str:
    close = [other for other in known if other.casefold() == name.casefold()]
    close = close or get_close_matches(name, known[:20_000], n=1)
    return f'unknown device "{name}".' + (f' Did you mean "{close[0]}"?' if close else "")


def _cable(entry: Any, devices: dict[str, Device]) -> Cable:
    ends = []
    for key in ("a", "b"):
        name = _name(entry, key)
        if name not in devices:
            raise ValueError(unknown_device(name, list(devices)))
        ends.append(devices[name].name)
    ports = [None if entry.get(k) in (None, "") else _name(entry, k) for k in ("a_port", "b_port")]
    addresses = [
        interface_address(entry[key]) if entry.get(key) else None
        for key in ("a_address", "b_address")
    ]
    return Cable(ends[0], ends[1], *ports, *addresses)


def topology_to_json(topology: Topology) -> dict[str, Any]:
    return {
        "v": VERSION,
        "devices": [
            {"name": device.name, "role": device.role, "addresses": list(device.addresses)}
            | ({"tier": device.tier} if device.tier else {})
            for device in topology.devices.values()
        ],
        "links": [
            {key: value for key, value in cable._asdict().items() if value is not None}
            for cable in topology.cables
        ],
    }


def save_topology(topology: Topology, path: FileName) -> None:
    """Write JSON in one step, so that a stream watching the file never reads half of it."""
    content = orjson.dumps(topology_to_json(topology), option=orjson.OPT_APPEND_NEWLINE)
    target = Path(path)
    try:
        if target.exists() and not target.is_file():  # a pipe or a device cannot be replaced
            target.write_bytes(content)
            return
        target = target.resolve()
        draft = target.with_name(f".{target.name}.{os.getpid()}")
        draft.write_bytes(content)
        draft.replace(target)
    except OSError as error:
        raise UserError(f"Cannot write {path}: {error.strerror}") from None

"""dropvote's own topology format, as JSON or YAML."""

import os
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import orjson
import yaml

from dropvote import limits
from dropvote.addresses import canonical_address
from dropvote.errors import UserError
from dropvote.textfiles import FileName, read_text
from dropvote.topology.graph import HOST, SWITCH, Cable, Device, Topology

VERSION = 1


def load_topology(path: FileName) -> Topology:
    """Read a topology file. Raises UserError with the place and the cause."""
    return topology_from_json(parse_document(read_text(path), str(path)), str(path))


def parse_document(text: str, source: str) -> Any:
    """Parse JSON or YAML, whose scalars stay text: a switch may be called `no` or `010`."""
    problem = None
    if text.lstrip().startswith("{"):
        try:
            return orjson.loads(text)
        except orjson.JSONDecodeError as error:
            # It may yet be YAML in flow style. If not, JSON's complaint is the useful one.
            problem = f"{source}, line {error.lineno}: not valid JSON: {error.msg}"
    try:
        return yaml.load(text, _TextLoader)
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        place = f"{source}, line {mark.line + 1}" if mark else source
        cause = getattr(error, "problem", None) or error
        raise UserError(problem or f"{place}: not valid YAML: {cause}") from None


class _TextLoader(yaml.SafeLoader):
    pass


_TextLoader.yaml_implicit_resolvers = {
    first: [(tag, pattern) for tag, pattern in resolvers if tag.endswith((":null", ":merge"))]
    for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
}


def topology_from_json(data: Any, source: str = "topology") -> Topology:
    """Check a parsed file. Raises UserError."""
    if not isinstance(data, dict) or not all(
        isinstance(data.get(key), list) for key in ("devices", "links")
    ):
        raise UserError(
            f'{source}: a topology needs the lists "devices" and "links". '
            "`dropvote topology import` converts other formats."
        )
    if str(data.get("v", VERSION)) != str(VERSION):
        raise UserError(f'{source}: "v" is {data["v"]!r}; this release reads version {VERSION}.')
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
        raise UserError(f"{source}, {kind} {number}: {error}") from None
    return Topology(devices.values(), cables)


def _name(entry: Any, key: str) -> str:
    if not isinstance(entry, dict):
        raise ValueError(f'it must be an object with "{key}"')
    value = entry.get(key)
    name = str(value).strip() if type(value) in (str, int) else ""
    if not 0 < len(name) <= limits.MAX_NAME_LENGTH:
        raise ValueError(f'"{key}" must be a name of 1 to {limits.MAX_NAME_LENGTH} characters')
    return name


def interface_address(value: object) -> str:
    """Read an address that may carry its prefix length. Raises ValueError."""
    return canonical_address(str(value).strip().partition("/")[0])


def _device(entry: Any) -> Device:
    name = _name(entry, "name")
    role = str(entry.get("role")).strip().lower()
    if role not in (HOST, SWITCH):
        raise ValueError(f'the role of "{name}" must be "host" or "switch"')
    addresses = entry.get("addresses") or []
    if not isinstance(addresses, list):
        raise ValueError(f'the addresses of "{name}" must be a list')
    return Device(name, HOST if role == HOST else SWITCH, tuple(map(interface_address, addresses)))


def unknown_device(name: str, known: list[str]) -> str:
    close = get_close_matches(name, known[:20_000], n=1)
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

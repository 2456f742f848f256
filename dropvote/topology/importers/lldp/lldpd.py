"""`lldpctl -f json` and `-f json0`, perhaps after `lldpcli -f json show chassis`."""

import re
from collections.abc import Iterator
from typing import Any

from dropvote.errors import UserError
from dropvote.topology.importers.lldp.reports import (
    Chassis,
    Report,
    announced_chassis,
    announced_neighbour,
    each,
    first,
    json_documents,
    text_of,
)

_KEY = re.compile(r'"(lldp|local-chassis)"\s*:\s*[{\[]')


def recognises(text: str) -> bool:
    return text.lstrip().startswith("{") and bool(_KEY.search(text))


def read_report(text: str, source: str) -> Report:
    """Read one device's neighbours and, if the file has it, its own chassis. Raises UserError."""
    local, neighbours = None, []
    for document in json_documents(text, source):
        for holder in (document, first(document, "lldp_loc_chassis")):  # the second is SONiC's
            if own := first(holder, "local-chassis"):
                if local:
                    raise UserError(f"{source}: it describes two devices. Give each its own file.")
                local = _chassis(own)
        for local_port, interface in _named(first(document, "lldp"), "interface", "chassis"):
            port = first(interface, "port")
            identifier, description = first(port, "id"), text_of(first(port, "descr"))
            is_name = first(identifier, "type") == "ifname"
            neighbours.append(
                announced_neighbour(
                    source,
                    local_port,
                    _chassis(interface),
                    text_of(identifier),
                    is_name,
                    description,
                )
            )
    return Report(source, local, neighbours)


def _named(parent: Any, key: str, field: str) -> Iterator[tuple[str, Any]]:
    """Yield the things under `key` with their names. `field` is one that each thing has.

    `json` makes a thing's name its key, and `json0` puts it under "name".
    """
    for item in each(parent, key):
        if isinstance(item, dict) and field in item:
            yield text_of(first(item, "name")), item
        elif isinstance(item, dict):
            yield from item.items()


def _chassis(parent: Any) -> Chassis:
    name, chassis = next(_named(parent, "chassis", "id"), ("", None))
    enabled = (
        text_of(first(capability, "type"))
        for capability in each(chassis, "capability")
        if first(capability, "enabled") in (True, "on")
    )
    addresses = map(text_of, each(chassis, "mgmt-ip"))
    return announced_chassis(name, text_of(first(chassis, "id")), enabled, addresses)

"""Arista EOS's `show lldp neighbors | json`, with or without `detail`, bare or in eAPI's reply."""

import re
from typing import Any

from dropvote.topology.importers.lldp.reports import (
    Chassis,
    Neighbour,
    Report,
    announced_chassis,
    announced_neighbour,
    each,
    first,
    json_documents,
    text_of,
)

_KEY = re.compile(r'"lldpNeighbors"\s*:\s*[{\[]')


def recognises(text: str) -> bool:
    return text.lstrip().startswith(("{", "[")) and bool(_KEY.search(text))


def read_report(text: str, source: str) -> Report:
    """Read one switch's neighbours. Raises UserError."""
    local, neighbours = None, []
    results = list(json_documents(text, source))
    for result in results:  # which grows as the wrappers are opened
        results += result if isinstance(result, list) else each(result, "result")
        if name := _field(result, "fqdn") or _field(result, "hostname"):  # of `show hostname`
            local = Chassis(name)
        listed = result.get("lldpNeighbors") if isinstance(result, dict) else None
        if isinstance(listed, dict):
            for port, seen in listed.items():
                neighbours += [_detailed(source, port, n) for n in each(seen, "lldpNeighborInfo")]
        else:
            neighbours += [_brief(source, row) for row in each(result, "lldpNeighbors")]
    return Report(source, local, neighbours)


def _field(parent: Any, key: str) -> str:
    return text_of(first(parent, key)).strip('"')  # EOS puts quotes inside some of its strings


def _brief(source: str, row: Any) -> Neighbour:
    far = Chassis(_field(row, "neighborDevice"))
    return announced_neighbour(source, _field(row, "port"), far, _field(row, "neighborPort"), True)


def _detailed(source: str, local_port: str, info: Any) -> Neighbour:
    capabilities, port = first(info, "systemCapabilities"), first(info, "neighborInterfaceInfo")
    far = announced_chassis(
        _field(info, "systemName"),
        _field(info, "chassisId"),
        [name for name, on in capabilities.items() if on] if isinstance(capabilities, dict) else [],
        (_field(address, "address") for address in each(info, "managementAddresses")),
    )
    identifier = _field(port, "interfaceId_v2") or _field(port, "interfaceId")
    is_name = _field(port, "interfaceIdType") in ("interfaceName", "")
    description = _field(port, "interfaceDescription")
    return announced_neighbour(source, local_port, far, identifier, is_name, description)

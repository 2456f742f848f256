"""Finding the out-of-band network. It carries no traced flow, yet looks like a short cut."""

import re
from collections import defaultdict
from collections.abc import Collection

from dropvote.topology.graph import Topology

_PORT = re.compile(
    r"(mgmt|management|mgmteth|oob|i?drac|ilo|ipmi|bmc|cimc|fxp|me|ma|vme)[\W_]*(eth|rp)?[\d/]*",
    re.IGNORECASE,
)
_NAME = re.compile(r"(?<![a-z])(oob|mgmt)(?![a-z])", re.IGNORECASE)
_LINUX_PORT = re.compile(r"eth\d+")


def without_management(topology: Topology, declared: Collection[str] = ()) -> Topology:
    """Drop management devices, cables on management ports, and devices that had no others."""
    devices = {*declared, *_management_switches(topology)}
    cables = [
        cable
        for cable in topology.cables
        if not {cable.a, cable.b} & devices
        and not any(_PORT.fullmatch(port or "") for port in (cable.a_port, cable.b_port))
    ]
    cabled = {name for cable in cables for name in (cable.a, cable.b)}
    return Topology(
        (
            device
            for name, device in topology.devices.items()
            if name in cabled or not (topology.neighbours[name] or name in devices)
        ),
        cables,
    )


def _management_switches(topology: Topology) -> list[str]:
    """Find switches that are named so, or that most of their fellow switches reach out of band."""
    ports: dict[str, list[tuple[str, str]]] = defaultdict(list)
    for cable in topology.cables:
        if not topology.is_host(cable.a):
            ports[cable.a].append((cable.a_port or "", cable.b))
        if not topology.is_host(cable.b):
            ports[cable.b].append((cable.b_port or "", cable.a))
    managed: dict[str, set[str]] = defaultdict(set)
    for name, cabled in ports.items():
        # eth0 is the management port of a switch whose other ports are swp1 or Ethernet0.
        others = [port for port, _ in cabled if port != "eth0"]
        eth0_manages = bool(others) and not any(map(_LINUX_PORT.fullmatch, others))
        for port, far in cabled:
            if _PORT.fullmatch(port) or (port == "eth0" and eth0_manages):
                managed[far].add(name)
    return [
        name
        for name in ports
        if _NAME.search(name)
        or len(managed[name]) > max(1, sum(far in ports for far in topology.neighbours[name]) / 2)
    ]

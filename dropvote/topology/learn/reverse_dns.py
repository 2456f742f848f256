"""Switches' names, from the PTR records of their addresses."""

import re
import socket
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor

from dropvote import limits

_AT_ONCE = 32
_PORT = (
    r"(?:[gxa]e|et|eth|ethernet|swp|lo|loopback|vl|vlan|irb|po|port-channel|bond|gi|te|hu)"
    r"-?\d+(?:[-_s]\d+)*"
)
# As in et-0-0-1.0.spine1.example.net and spine1-swp3.example.net.
_PORT_IN_NAME = re.compile(rf"^{_PORT}(?:\.\d+)?\.|[-_]{_PORT}(?=\.|$)")


def reverse_names(addresses: Collection[str]) -> dict[str, str]:
    """Ask the system's resolver, and give the device of each address that has one. Blocks."""
    with ThreadPoolExecutor(_AT_ONCE) as pool:
        names = dict(zip(addresses, pool.map(_device_at, addresses), strict=True))
    return {address: name for address, name in names.items() if name}


def _device_at(address: str) -> str:
    try:
        name = socket.gethostbyaddr(address)[0].lower().rstrip(".")
    except (OSError, UnicodeError):
        return ""
    # A record that only spells the address was generated for a whole range.
    parts = re.findall(r"[\da-f]+", address)
    if set(parts) <= set(re.split(r"[-_.]", name)) or len(name) > limits.MAX_NAME_LENGTH:
        return ""
    return _PORT_IN_NAME.sub("", name, count=1)

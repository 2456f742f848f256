"""The spellings of one port's name."""

import re
from functools import lru_cache

from netutils.constants import BASE_INTERFACES

# containerlab writes SR Linux's ethernet-1/1 as e1-1.
_KINDS = {short.casefold(): kind.casefold() for short, kind in BASE_INTERFACES.items()} | {
    "e": "ethernet"
}
_PARTS = re.compile(r"([a-z][a-z-]*?)[ -]?(\d[\d/_:.-]*)")
_MAC = re.compile(r"[\da-f]{2}([:-][\da-f]{2}){5}|[\da-f]{4}(\.[\da-f]{4}){2}", re.IGNORECASE)
_REMARK = re.compile(r"(.+?) \((.*)\)")


def split_remark(name: str) -> tuple[str, str]:
    """Take off the label or asset tag that NetBox's exports put in brackets after a name."""
    match = _REMARK.fullmatch(name) if name.endswith(")") else None
    return (match[1], match[2]) if match else (name, "")


def mac_address(text: str) -> str | None:
    """Give a MAC address in lower case and with colons, or None if the text is not one."""
    return ":".join(re.findall(r"[\da-f]{2}", text.lower())) if _MAC.fullmatch(text) else None


@lru_cache(1 << 16)
def port_key(port: str | None) -> str | None:
    """Give the same text for `Eth1/1`, `ethernet 1/1` and `Ethernet1/1 (uplink)`."""
    if not port or port == "eth0":  # beside a SONiC switch's Ethernet0, this is another port
        return port
    name = split_remark(port)[0].casefold()
    if not (match := _PARTS.fullmatch(name)):
        return name
    # Junos puts a port's address on its unit 0.
    return _KINDS.get(match[1], match[1]) + re.sub("[_-]", "/", match[2]).removesuffix(".0")


def in_port_order(port: str | None) -> list[tuple[int, str]]:
    """Give a key that sorts Ethernet8 before Ethernet12."""
    return [(len(part) * part.isdigit(), part) for part in re.split(r"(\d+)", port or "")]

"""One spelling for each IP address, so that addresses compare as text."""

import socket

_MAPPED = bytes(10) + b"\xff\xff"


def canonical_address(text: str) -> str:
    """Compress IPv6, drop its zone, and give `::ffff:a.b.c.d` as IPv4. Raises ValueError."""
    try:
        if ":" not in text:
            return socket.inet_ntop(socket.AF_INET, socket.inet_pton(socket.AF_INET, text))
        packed = socket.inet_pton(socket.AF_INET6, text.partition("%")[0])
    except (OSError, ValueError):
        raise ValueError(f"{text[:60]!r} is not an IP address") from None
    if packed.startswith(_MAPPED):
        return socket.inet_ntop(socket.AF_INET, packed[12:])
    return socket.inet_ntop(socket.AF_INET6, packed)

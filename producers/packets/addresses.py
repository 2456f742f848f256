"""Addresses between canonical text and the bytes of a header."""

import socket

_MAPPED = bytes(10) + b"\xff\xff"


def family_of(address: str) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in address else socket.AF_INET


def pack(address: str) -> bytes:
    return socket.inet_pton(family_of(address), address)


def unpack(packed: bytes) -> str:
    """Give 4 or 16 bytes as canonical text, in which an IPv4-mapped address is IPv4."""
    if len(packed) == 4 or packed.startswith(_MAPPED):
        return socket.inet_ntoa(packed[-4:])
    return socket.inet_ntop(socket.AF_INET6, packed)

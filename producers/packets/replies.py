"""Parsers of what comes off the wire. Whatever the bytes, they give a value or None."""

import socket
import struct
from collections.abc import Callable
from typing import NamedTuple

from dropvote.events import Flow
from producers.packets.addresses import unpack

_TCP_START = struct.Struct("!HHI")
_TCP_ACK = struct.Struct("!HH4xIxB")
_ACK = 0x10
# Code 1 is a host giving up on reassembly, which is no hop.
_EXPIRED_IN_TRANSIT = {socket.IPPROTO_ICMP: b"\x0b\x00", socket.IPPROTO_ICMPV6: b"\x03\x00"}
# The types and codes of each of the events' ICMP_KINDS. Firewalls reject with Port Unreachable too.
_ERRORS = {
    (protocol, bytes([kind, code])): name
    for protocol, kind, name, codes in (
        (socket.IPPROTO_ICMP, 3, "no_route", (0, 6, 11)),
        (socket.IPPROTO_ICMP, 3, "no_host", (1, 7, 12)),
        (socket.IPPROTO_ICMP, 3, "prohibited", (2, 3, 9, 10, 13)),
        (socket.IPPROTO_ICMP, 3, "too_big", (4,)),
        (socket.IPPROTO_ICMPV6, 1, "no_route", (0, 6)),
        (socket.IPPROTO_ICMPV6, 1, "no_host", (3,)),
        (socket.IPPROTO_ICMPV6, 1, "prohibited", (1, 4, 5)),
        (socket.IPPROTO_ICMPV6, 2, "too_big", (0,)),
    )
    for code in codes
}


class Segment(NamedTuple):
    flow: Flow
    sequence: int
    label: int  # IPv6's flow label; 0 in IPv4


class Reply(NamedTuple):
    router: str
    probe: Segment  # as the router quoted it


class IcmpError(NamedTuple):
    kind: str
    sender: str
    mtu: int | None  # that a `too_big` allows
    flow: Flow  # as the sender quoted it


class Datagram(NamedTuple):
    src: str
    dst: str
    protocol: int
    label: int
    payload: bytes


def parse_datagram(data: bytes) -> Datagram | None:
    """Read an IP header. Its length field is not used: a quoted packet is cut short."""
    if len(data) >= 20 and 0x45 <= data[0] <= 0x4F:
        if data[6] & 0x1F or data[7]:  # a later fragment has no transport header
            return None
        payload = data[4 * (data[0] & 0xF) :]
        return Datagram(unpack(data[12:16]), unpack(data[16:20]), data[9], 0, payload)
    if len(data) >= 40 and data[0] >> 4 == 6:
        label = int.from_bytes(data[:4]) & 0xFFFFF
        return Datagram(unpack(data[8:24]), unpack(data[24:40]), data[6], label, data[40:])
    return None


def parse_segment(data: bytes) -> Segment | None:
    """Read an IP packet with at least eight bytes of TCP, which is all that some routers quote."""
    packet = parse_datagram(data)
    if not packet or packet.protocol != socket.IPPROTO_TCP or len(packet.payload) < 8:
        return None
    sport, dport, sequence = _TCP_START.unpack_from(packet.payload)
    return Segment(Flow(packet.src, sport, packet.dst, dport), sequence, packet.label)


def parse_acknowledgement(data: bytes) -> Segment | None:
    """Read a peer's ACK as the segment that it waits for, whose label it cannot show."""
    packet = parse_datagram(data)
    if not packet or packet.protocol != socket.IPPROTO_TCP or len(packet.payload) < 14:
        return None
    sport, dport, awaited, flags = _TCP_ACK.unpack_from(packet.payload)
    return Segment(Flow(packet.dst, dport, packet.src, sport), awaited, 0) if flags & _ACK else None


def is_time_exceeded(packet: Datagram) -> bool:
    return packet.payload[:2] == _EXPIRED_IN_TRANSIT.get(packet.protocol)


def parse_reply(
    data: bytes, parse_quote: Callable[[bytes], Segment | None] = parse_segment
) -> Reply | None:
    """Read an IP packet that says a probe's TTL ran out.

    RFC 4884's length and extensions, which routers get wrong, are never looked at.
    """
    packet = parse_datagram(data)
    if not packet or not is_time_exceeded(packet):
        return None
    probe = parse_quote(packet.payload[8:])
    return Reply(packet.src, probe) if probe else None


def parse_error(
    data: bytes, parse_quote: Callable[[bytes], Segment | None] = parse_segment
) -> IcmpError | None:
    """Read an IP packet that says a segment could not be delivered, or was too big."""
    packet = parse_datagram(data)
    if not packet or not (kind := _ERRORS.get((packet.protocol, packet.payload[:2]))):
        return None
    if not (quoted := parse_quote(packet.payload[8:])):
        return None
    mtu = int.from_bytes(packet.payload[4 if ":" in packet.src else 6 : 8])
    return IcmpError(kind, packet.src, mtu if mtu and kind == "too_big" else None, quoted.flow)

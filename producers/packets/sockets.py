"""Packet sockets, which lie below netfilter.

Through a raw IP socket the host's conntrack would meet each probe: it would leave one that is out
of window untranslated, give one that is already translated a new port, and put the VIP in place of
the router in each reply. Down here probes leave as they were built and replies arrive as sent.
"""

import ctypes
import socket
import struct
from contextlib import suppress

from dropvote.events import Flow

_IPV4, _IPV6, _ALL = 0x0800, 0x86DD, 0x0003
ETHERTYPES = (_IPV4, _IPV6)
_ATTACH_FILTER, _FORCE_RECEIVE_BUFFER = 26, 33
_REPLY_BUFFER = 2**20
SNAP_LENGTH = 160  # two IP headers with options, ICMP's, and the start of TCP's

# Classic BPF. A check is a load, its offset, and the values that it may give.
Check = tuple[int, int, list[int]]
_WORD, _BYTE = 0x20, 0x30
_WORD_AFTER_IPV4, _BYTE_AFTER_IPV4 = 0x40, 0x50
_MEASURE_IPV4, _JUMP_IF_EQUAL, _RETURN = 0xB1, 0x15, 0x06
_ETHERTYPE, _DIRECTION, _INTERFACE = (2**32 - 0x1000 + n for n in (0, 4, 8))  # SKF_AD_*
_LONGEST_JUMP = 255


def ethertype(flow: Flow) -> int:
    return _IPV6 if ":" in flow.dst else _IPV4


def attach_filter(packets: socket.socket, checks: list[Check], length: int = SNAP_LENGTH) -> None:
    """Let through the first `length` bytes of a packet for which every check holds."""
    steps = [(_MEASURE_IPV4, 0, 0, 0)]
    for load, offset, values in checks:
        steps.append((load, 0, 0, offset))
        # A match jumps over the other values and over the refusal.
        steps += [(_JUMP_IF_EQUAL, len(values) - n, 0, value) for n, value in enumerate(values)]
        steps.append((_RETURN, 0, 0, 0))
    steps.append((_RETURN, 0, 0, length))
    program = ctypes.create_string_buffer(b"".join(struct.pack("=HBBI", *step) for step in steps))
    pointer = struct.pack("HP", len(steps), ctypes.addressof(program))
    packets.setsockopt(socket.SOL_SOCKET, _ATTACH_FILTER, pointer)


def leaving_by(interfaces: list[int]) -> list[Check]:
    """Give the checks that a packet is on its way out of one of these interfaces."""
    return [
        (_WORD, _DIRECTION, [socket.PACKET_OUTGOING]),
        (_WORD, _INTERFACE, interfaces[:_LONGEST_JUMP]),
        (_WORD, _ETHERTYPE, [_IPV4, _IPV6]),
    ]


def _open(protocol: int, checks: list[Check], interface: str | None = None) -> socket.socket:
    kind = socket.SOCK_DGRAM | socket.SOCK_NONBLOCK
    packets = socket.socket(socket.AF_PACKET, kind, 0 if interface else socket.htons(protocol))
    try:
        attach_filter(packets, checks)
        if interface:
            packets.bind((interface, protocol))
        else:
            with suppress(BlockingIOError):  # discard what came before the filter was on
                for _ in range(1024):
                    packets.recv(1)
    except OSError:
        packets.close()
        raise
    return packets


def open_probe_socket(protocol: int) -> socket.socket:
    """Open a socket that sends probes and hears Time Exceeded, Unreachable and Too Big.

    Raises OSError.
    """
    if protocol == _IPV6:
        packets = _open(protocol, [(_BYTE, 6, [socket.IPPROTO_ICMPV6]), (_BYTE, 40, [1, 2, 3])])
    else:
        packets = _open(
            protocol, [(_BYTE, 9, [socket.IPPROTO_ICMP]), (_BYTE_AFTER_IPV4, 0, [3, 11])]
        )
    try:
        packets.setsockopt(socket.SOL_SOCKET, _FORCE_RECEIVE_BUFFER, _REPLY_BUFFER)
    except PermissionError:  # without CAP_NET_ADMIN, net.core.rmem_max is the limit
        packets.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _REPLY_BUFFER)
    return packets


def open_frame_socket(hears: bool = False) -> socket.socket:
    """Open a socket for whole Ethernet frames, which `hears` all or none. Raises OSError."""
    kind = socket.SOCK_RAW | socket.SOCK_NONBLOCK
    return socket.socket(socket.AF_PACKET, kind, socket.htons(_ALL) if hears else 0)


def open_tap(flow: Flow, interface: str) -> socket.socket:
    """Open a socket that hears the headers of the flow's segments, both ways. Raises OSError."""
    ports = [flow.sport << 16 | flow.dport, flow.dport << 16 | flow.sport]
    if ethertype(flow) == _IPV6:
        checks = [(_BYTE, 6, [socket.IPPROTO_TCP]), (_WORD, 40, ports)]
    else:
        checks = [(_BYTE, 9, [socket.IPPROTO_TCP]), (_WORD_AFTER_IPV4, 0, ports)]
    return _open(_ALL, [(_WORD, _ETHERTYPE, [ethertype(flow)]), *checks], interface)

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
_ATTACH_FILTER = 26
SNAP_LENGTH = 160  # two IP headers with options, ICMP's, and the start of TCP's

# Classic BPF. A check is a load and the value that it must give.
Check = tuple[int, int, int]
_WORD, _HALF, _BYTE = 0x20, 0x28, 0x30
_WORD_AFTER_IPV4, _HALF_AFTER_IPV4 = 0x40, 0x48
_MEASURE_IPV4, _JUMP_IF_EQUAL, _RETURN = 0xB1, 0x15, 0x06
_ETHERTYPE = 2**32 - 0x1000


def ethertype(flow: Flow) -> int:
    return _IPV6 if ":" in flow.dst else _IPV4


def _program(checks: list[Check]) -> bytes:
    """Assemble a filter that passes a packet when every check holds."""
    steps = [(_MEASURE_IPV4, 0, 0, 0)]
    for done, (load, offset, value) in enumerate(checks, 1):
        steps += [(load, 0, 0, offset), (_JUMP_IF_EQUAL, 0, 2 * (len(checks) - done) + 1, value)]
    steps += [(_RETURN, 0, 0, SNAP_LENGTH), (_RETURN, 0, 0, 0)]
    return b"".join(struct.pack("=HBBI", *step) for step in steps)


def _open(protocol: int, checks: list[Check], interface: str | None = None) -> socket.socket:
    kind = socket.SOCK_DGRAM | socket.SOCK_NONBLOCK
    packets = socket.socket(socket.AF_PACKET, kind, 0 if interface else socket.htons(protocol))
    try:
        program = _program(checks)
        buffer = ctypes.create_string_buffer(program)
        pointer = struct.pack("HP", len(program) // 8, ctypes.addressof(buffer))
        packets.setsockopt(socket.SOL_SOCKET, _ATTACH_FILTER, pointer)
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
    """Open a socket that sends probes and hears only Time Exceeded. Raises OSError."""
    if protocol == _IPV6:
        return _open(protocol, [(_BYTE, 6, socket.IPPROTO_ICMPV6), (_HALF, 40, 0x0300)])
    return _open(protocol, [(_BYTE, 9, socket.IPPROTO_ICMP), (_HALF_AFTER_IPV4, 0, 0x0B00)])


def open_tap(flow: Flow, interface: str) -> socket.socket:
    """Open a socket that hears the headers of the flow's segments. Raises OSError."""
    ports = flow.sport << 16 | flow.dport
    if ethertype(flow) == _IPV6:
        checks = [(_BYTE, 6, socket.IPPROTO_TCP), (_WORD, 40, ports)]
    else:
        checks = [(_BYTE, 9, socket.IPPROTO_TCP), (_WORD_AFTER_IPV4, 0, ports)]
    return _open(_ALL, [(_WORD, _ETHERTYPE, ethertype(flow)), *checks], interface)

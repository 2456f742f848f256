"""Captures of the lab's packets, read with no code of the agent's."""

import socket
import struct
from contextlib import suppress
from typing import NamedTuple

from dropvote.events import Flow

_SO_RCVBUFFORCE, _SO_TIMESTAMPNS = 33, 35


class Packet(NamedTuple):
    """A TCP segment as it arrived."""

    time: float
    port: str
    flow: Flow
    ttl: int
    sequence: int
    size: int  # of its data
    label: int
    traffic_class: int
    raw: bytes

    @property
    def is_probe(self):
        return self.ttl <= 15


def _decode(time, port, raw):
    if raw[0] >> 4 == 4 and raw[9] == socket.IPPROTO_TCP:
        family, src, dst, tcp = socket.AF_INET, raw[12:16], raw[16:20], raw[20:]
        ttl, length, label, traffic_class = raw[8], int.from_bytes(raw[2:4]) - 20, 0, raw[1]
    elif raw[0] >> 4 == 6 and raw[6] == socket.IPPROTO_TCP:
        family, src, dst, tcp = socket.AF_INET6, raw[8:24], raw[24:40], raw[40:]
        ttl, length, first = raw[7], int.from_bytes(raw[4:6]), int.from_bytes(raw[:4])
        label, traffic_class = first & 0xFFFFF, first >> 20 & 0xFF
    else:
        return None
    sport, dport, sequence = struct.unpack_from("!HHI", tcp)
    flow = Flow(socket.inet_ntop(family, src), sport, socket.inet_ntop(family, dst), dport)
    size = length - 4 * (tcp[12] >> 4)
    return Packet(time, port, flow, ttl, sequence, size, label, traffic_class, raw)


class Capture:
    """Every TCP segment that arrives at a device, before any rule can drop it."""

    def __init__(self, lab, device, probes_only=False):
        self._probes_only = probes_only
        with lab.inside(device):
            self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(3))
        self._socket.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 256 * 2**20)
        self._socket.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        self._socket.setblocking(False)
        self._packets = []

    def packets(self):
        with suppress(BlockingIOError):
            while True:
                raw, [(_, _, stamp)], _, (port, _, kind, *_) = self._socket.recvmsg(128, 64)
                seconds, nanoseconds = struct.unpack("qq", stamp)
                packet = _decode(seconds + nanoseconds / 1e9, port, raw)
                wanted = packet and (packet.is_probe or not self._probes_only)
                if wanted and kind != socket.PACKET_OUTGOING:
                    self._packets.append(packet)
        return self._packets

    def probes(self):
        return [packet for packet in self.packets() if packet.is_probe]

    def trace_starts(self):
        """Give the time of each flow's first probe."""
        return {probe.flow: probe.time for probe in reversed(self.probes())}

    def close(self):
        self._socket.close()


def most_in_a_second(times):
    """Count the busiest second, wherever it starts."""
    return max(sum(start <= time < start + 1 for time in times) for start in times)

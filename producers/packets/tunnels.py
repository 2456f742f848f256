"""Probes inside a copy of the header that an overlay put around the flow's own packets."""

import socket
import struct
from typing import NamedTuple

from dropvote.events import Flow
from producers.packets.probes import Probes, checksum
from producers.packets.replies import Segment, parse_datagram

TAG = 0xFFFF  # the bits of a sequence number that an outer header can carry

_UDP_HEADER, _ETHERNET_HEADER, _OVERLAY_HEADER = 8, 14, 8
_VXLAN_VALID = 0x08
_BRIDGED, _ROUTED = b"\x65\x58", (b"\x08\x00", b"\x86\xdd")  # what Geneve says that it holds
_INNER_TTL = 64


class Tunnel(NamedTuple):
    outer: Flow  # IPIP has no ports, and gets 0
    label: int
    header: bytes  # all that comes before the inner IP header

    @property
    def has_ports(self) -> bool:
        return self.outer.dport != 0


def _is_overlay(header: bytes) -> bool:
    """Say whether all that lies between UDP and the inner IP header is VXLAN's or Geneve's.

    They are known by their shape, since flannel, Cilium and OVN each use another port.
    """
    if len(header) < _OVERLAY_HEADER:
        return False
    rest = len(header) - _OVERLAY_HEADER
    if header[0] & _VXLAN_VALID and rest == _ETHERNET_HEADER:
        return True
    rest -= 4 * header[0]  # Geneve's options, after a version of 0
    return (header[2:4], rest) == (_BRIDGED, _ETHERNET_HEADER) or (
        header[2:4] in _ROUTED and rest == 0
    )


def parse_tunnel(header: bytes) -> Tunnel | None:
    """Read what precedes a packet's inner IP header. None: not VXLAN, Geneve or IPIP."""
    packet = parse_datagram(header)
    if not packet:
        return None
    if packet.protocol == socket.IPPROTO_IPIP and ":" not in packet.dst and not packet.payload:
        return Tunnel(Flow(packet.src, 0, packet.dst, 0), 0, header)
    if packet.protocol == socket.IPPROTO_UDP and _is_overlay(packet.payload[_UDP_HEADER:]):
        sport, dport = struct.unpack_from("!HH", packet.payload)
        return Tunnel(Flow(packet.src, sport, packet.dst, dport), packet.label, header)
    return None


def parse_outer(data: bytes) -> Segment | None:
    """Read a tunnelled probe as a router quotes it: its outer header, and eight bytes more."""
    packet = parse_datagram(data)
    if not packet or len(packet.payload) < _UDP_HEADER:
        return None
    if packet.protocol == socket.IPPROTO_UDP:
        sport, dport, tag = struct.unpack_from("!HH2xH", packet.payload)
    elif packet.protocol == socket.IPPROTO_IPIP:
        sport = dport = tag = 0
    else:
        return None
    if ":" not in packet.dst:
        tag = int.from_bytes(data[4:6])  # a NAT rewrites a checksum, but seldom an ID
    return Segment(Flow(packet.src, sport, packet.dst, dport), tag, packet.label)


class TunnelProbes:
    """Switches that hash the inner header as well find the flow's own five-tuple there."""

    def __init__(self, tunnel: Tunnel, inner: Probes, sequence: int) -> None:
        self._tunnel, self._inner, self._tag = tunnel, inner, sequence & TAG

    def with_ttl(self, ttl: int, size: int = 0, tag: int | None = None) -> bytes:
        """As for Probes. `size` is that of the whole packet."""
        header = self._tunnel.header
        packet = bytearray(header + self._inner.with_ttl(_INNER_TTL, size - len(header)))
        tag = self._tag + (ttl if tag is None else tag)
        if ":" in self._tunnel.outer.dst:
            udp = 40
            struct.pack_into("!H", packet, 4, len(packet) - udp)
            packet[1] &= 0xCF  # without the data's ECN bits
            packet[7] = ttl
        else:
            udp = 4 * (packet[0] & 0xF)
            struct.pack_into("!BHH", packet, 1, packet[1] & 0xFC, len(packet), tag)
            packet[8], packet[10:12] = ttl, bytes(2)
            struct.pack_into("!H", packet, 10, checksum(packet[:udp]))
        if self._tunnel.has_ports:
            # As a checksum the tag is wrong, so the far end discards the probe unopened. The one
            # time in 65,535 that it is right, the inner checksum is still wrong.
            struct.pack_into("!HH", packet, udp + 4, len(packet) - udp, tag)
        return bytes(packet)

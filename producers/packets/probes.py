"""The probes of one trace: TCP segments with the flow's own five-tuple, one for each TTL."""

import logging
import secrets
import socket
import struct

from scapy.config import conf

from dropvote.events import Flow
from producers.packets.addresses import pack

# The kernel routes the probes, so scapy need not read a routing table of any size.
conf.route_autoload = conf.route6_autoload = False
logging.getLogger("scapy").setLevel(logging.ERROR)

from scapy import data as tables  # noqa: E402
from scapy.layers.inet import IP, TCP  # noqa: E402
from scapy.layers.inet6 import IPv6  # noqa: E402

# Its table of MAC addresses' vendors takes 12 MB, and only serves to print packets.
conf.manufdb = tables.MANUFDB = tables.ManufDA()

MAX_TTL = 15  # and so the mask of the TTL in a sequence number

# scapy builds each kind of probe once. In an agent that mostly sleeps, with cold caches, building
# one for every trace takes 1.7 ms: half of what a trace may cost.
_SEGMENT = TCP(sport=0, dport=0, seq=0, flags="A", chksum=0)
_IPV4 = bytes(IP(src="0.0.0.0", dst="0.0.0.0", flags="DF", id=0, ttl=0, chksum=0) / _SEGMENT)
_IPV6 = bytes(IPv6(src="::", dst="::", hlim=0) / _SEGMENT)


def choose_sequence(live: int | None) -> int:
    """Pick the number that names a trace. Its probes add their tag to it.

    The kernel hands a socket any ICMP error that quotes a sequence number in flight. A window is
    at most 2**30 wide, so half the number space away from the `live` one is always safe.
    """
    if live is None:
        return secrets.randbits(32) & ~MAX_TTL
    return (live + 2**31 + secrets.randbits(24)) % 2**32 & ~MAX_TTL


def checksum(data: bytes | bytearray) -> int:
    """RFC 1071's, for an even length: a ones' complement sum is a sum modulo 0xFFFF."""
    return -int.from_bytes(data) % 0xFFFF


def bare_size(flow: Flow) -> int:
    """Give the bytes of a probe with no data."""
    return len(_IPV6 if ":" in flow.dst else _IPV4)


class Probes:
    def __init__(self, flow: Flow, sequence: int, traffic_class: int = 0, label: int = 0) -> None:
        self._sequence, self._ipv6 = sequence, ":" in flow.dst
        self._addresses = pack(flow.src) + pack(flow.dst)
        dscp = traffic_class & 0xFC  # the data's queue, without its ECN bits
        self._packet = packet = bytearray(_IPV6 if self._ipv6 else _IPV4)
        if self._ipv6:
            struct.pack_into("!I", packet, 0, 6 << 28 | dscp << 20 | label)
        else:
            packet[1] = dscp
        self._tcp = len(packet) - 20
        packet[self._tcp - len(self._addresses) : self._tcp] = self._addresses
        struct.pack_into("!HH", packet, self._tcp, flow.sport, flow.dport)

    def with_ttl(self, ttl: int, size: int = 0, tag: int | None = None) -> bytes:
        """Give a probe, padded with zeros to `size`. Replies quote its `tag`, by default its TTL.

        One that rides in a tunnel may have any TTL: its outer header is traced.
        """
        packet, tcp = self._packet.ljust(size, b"\0"), self._tcp
        tag = ttl if tag is None else tag
        if self._ipv6:
            struct.pack_into("!HBB", packet, 4, len(packet) - tcp, socket.IPPROTO_TCP, ttl)
        else:
            struct.pack_into("!HH", packet, 2, len(packet), tag)  # the length, and the IP ID
            packet[8] = ttl
            struct.pack_into("!H", packet, 10, checksum(packet[:tcp]))
        # IPv6 has no ID, and every router quotes the first eight bytes of TCP.
        struct.pack_into("!I", packet, tcp + 4, self._sequence + (tag & MAX_TTL))
        # A wrong checksum makes the far end discard the probe, so the connection never sees it.
        pseudo_header = self._addresses + struct.pack("!HH", socket.IPPROTO_TCP, len(packet) - tcp)
        right = checksum(pseudo_header + packet[tcp : tcp + 20])
        struct.pack_into("!H", packet, tcp + 16, right ^ 0x5555)
        return bytes(packet)

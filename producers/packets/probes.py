"""The probes of one trace: TCP segments with the flow's own five-tuple, one for each TTL."""

import logging
import secrets
import struct

from scapy.config import conf

from dropvote.events import Flow

# The kernel routes the probes, so scapy need not read a routing table of any size.
conf.route_autoload = conf.route6_autoload = False
logging.getLogger("scapy").setLevel(logging.ERROR)

from scapy.layers.inet import IP, TCP  # noqa: E402
from scapy.layers.inet6 import IPv6  # noqa: E402

MAX_TTL = 15  # and so the mask of the TTL in a sequence number


def choose_sequence(live: int | None) -> int:
    """Pick the number that names a trace. Its probes add their TTL to it.

    The kernel hands a socket any ICMP error that quotes a sequence number in flight. A window is
    at most 2**30 wide, so half the number space away from the `live` one is always safe.
    """
    if live is None:
        return secrets.randbits(32) & ~MAX_TTL
    return (live + 2**31 + secrets.randbits(24)) % 2**32 & ~MAX_TTL


class Probes:
    """Built once with scapy and patched for each TTL, which is fifty times as fast."""

    def __init__(self, flow: Flow, sequence: int, traffic_class: int = 0, label: int = 0) -> None:
        self._sequence, self._ipv6 = sequence, ":" in flow.dst
        dscp = traffic_class & 0xFC  # the data's queue, without its ECN bits
        header = (
            IPv6(src=flow.src, dst=flow.dst, tc=dscp, fl=label, hlim=0)
            if self._ipv6
            else IP(src=flow.src, dst=flow.dst, tos=dscp, flags=2, id=0, ttl=0)
        )
        header.add_payload(TCP(sport=flow.sport, dport=flow.dport, seq=sequence, flags=0x10))
        self._packet = bytearray(bytes(header))
        self._tcp = len(self._packet) - 20
        self._ip_checksum = int.from_bytes(self._packet[10:12])
        # A wrong checksum makes the far end discard the probe, so the live connection never sees
        # it. The right one falls by the TTL, so one that is higher is wrong for every probe.
        (right,) = struct.unpack_from("!H", self._packet, self._tcp + 16)
        struct.pack_into("!H", self._packet, self._tcp + 16, (right + 0x1000) % 0xFFFF)

    def with_ttl(self, ttl: int) -> bytes:
        packet = self._packet
        if self._ipv6:
            packet[7] = ttl
        else:
            packet[5] = packet[8] = ttl  # the IP ID, and the TTL itself
            struct.pack_into("!H", packet, 10, (self._ip_checksum - 0x101 * ttl) % 0xFFFF)
        # IPv6 has no ID, and every router quotes the first eight bytes of TCP.
        struct.pack_into("!I", packet, self._tcp + 4, self._sequence + ttl)
        return bytes(packet)

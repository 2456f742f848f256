"""What the host's own NAT makes of a flow, from its conntrack table. It is only ever read.

pyroute2 can ask the same, but takes 1.5 ms a look-up and 11 MB: half of what a trace may cost.
"""

import socket
import struct

from dropvote.events import Flow
from producers.kernel import netlink
from producers.kernel.netlink import attribute, attributes
from producers.packets.addresses import family_of, pack, unpack

_GET = 1 << 8 | 1  # NFNL_SUBSYS_CTNETLINK, IPCTNL_MSG_CT_GET
_HEADER = struct.Struct("=B3x")  # struct nfgenmsg
_NESTED = 0x8000
_ORIGINAL, _REPLY = 1, 2  # CTA_TUPLE_*
_ADDRESSES, _PROTOCOL = 1, 2  # within a tuple
_SRC_AND_DST = {socket.AF_INET: (1, 2), socket.AF_INET6: (3, 4)}
_NUMBER, _SPORT, _DPORT = 1, 2, 3


def _encode(flow: Flow) -> bytes:
    src, dst = _SRC_AND_DST[family_of(flow.dst)]
    addresses = attribute(src, pack(flow.src)) + attribute(dst, pack(flow.dst))
    ports = attribute(_SPORT, flow.sport.to_bytes(2)) + attribute(_DPORT, flow.dport.to_bytes(2))
    protocol = attribute(_NUMBER, bytes([socket.IPPROTO_TCP])) + ports
    return attribute(_ADDRESSES | _NESTED, addresses) + attribute(_PROTOCOL | _NESTED, protocol)


def _decode(family: socket.AddressFamily, packed: bytes) -> Flow:
    parts = attributes(packed, 0)
    addresses, protocol = attributes(parts[_ADDRESSES], 0), attributes(parts[_PROTOCOL], 0)
    src, dst = (unpack(addresses[kind]) for kind in _SRC_AND_DST[family])
    return Flow(src, int.from_bytes(protocol[_SPORT]), dst, int.from_bytes(protocol[_DPORT]))


class Conntrack:
    def __init__(self) -> None:
        self._netlink = netlink.Netlink(netlink.NETFILTER)

    @netlink.decoder
    def translate(self, flow: Flow) -> Flow | None:
        """Give the five-tuple with which a flow leaves, or None if it is not tracked.

        Raises PermissionError without CAP_NET_ADMIN.
        """
        family = family_of(flow.dst)
        request = _HEADER.pack(family) + attribute(_ORIGINAL | _NESTED, _encode(flow))
        try:
            entry = attributes(self._netlink.get(_GET, request), _HEADER.size)
        except FileNotFoundError:
            return None
        # The table finds an entry by either tuple, and a server's flow is the reply tuple.
        # What leaves is the mirror of the other one, which the peer is expected to send.
        peer = _decode(family, entry[_REPLY])
        if peer == flow:
            peer = _decode(family, entry[_ORIGINAL])
        return Flow(peer.dst, peer.dport, peer.src, peer.sport)

    def close(self) -> None:
        self._netlink.close()

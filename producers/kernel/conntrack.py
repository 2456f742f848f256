"""What the host's own NAT makes of a flow, from its conntrack table. It is only ever read."""

import socket
import struct
from pathlib import Path

from dropvote.events import Flow
from producers.kernel import netlink
from producers.packets.addresses import family_of

_GET = 1 << 8 | 1  # NFNL_SUBSYS_CTNETLINK, IPCTNL_MSG_CT_GET
_ORIGINAL, _REPLY = 1, 2
_HEADER_SIZE = 4  # struct nfgenmsg


def in_use(count: Path = Path("/proc/sys/net/netfilter/nf_conntrack_count")) -> bool:
    """Say whether the current namespace tracks any connection. With none, it translates none."""
    try:
        return count.read_bytes().strip() != b"0"
    except FileNotFoundError:
        return False


class Conntrack:
    def __init__(self) -> None:
        # pyroute2 takes 15 MB and a quarter of a second, which a host without conntrack is spared.
        from pyroute2.netlink.nfnetlink.nfctsocket import nfct_msg

        self._message = nfct_msg
        self._netlink = netlink.Netlink(netlink.NETFILTER)

    def translate(self, flow: Flow) -> Flow:
        """Give the flow's five-tuple as it leaves. Raises PermissionError without CAP_NET_ADMIN."""
        request = self._request(flow)
        try:
            entry = netlink.attributes(self._netlink.get(_GET, request), _HEADER_SIZE)
        except FileNotFoundError:
            return flow
        # The table finds an entry by either tuple, and a server's flow is the reply tuple. What
        # leaves is the mirror of the other one, as that is what the peer is expected to send.
        ends = [_flow(entry[_ORIGINAL]), _flow(entry[_REPLY])]
        peer = ends[1] if ends[0] == flow else ends[0]
        return Flow(peer.dst, peer.dport, peer.src, peer.sport)

    def close(self) -> None:
        self._netlink.close()

    def _request(self, flow: Flow) -> bytes:
        from pyroute2.netlink.nfnetlink.nfctsocket import NFCTAttrTuple

        family = family_of(flow.dst)
        key = NFCTAttrTuple(family, flow.src, flow.dst, socket.IPPROTO_TCP, flow.sport, flow.dport)
        message = self._message.create_from(tuple_orig=key)
        message["nfgen_family"] = family
        message.encode()
        return bytes(message.data[16:])


def _flow(packed: bytes) -> Flow:
    from producers.packets.addresses import unpack

    parts = netlink.attributes(packed, 0)
    src, dst = (unpack(value) for _, value in sorted(netlink.attributes(parts[1], 0).items()))
    ports = netlink.attributes(parts[2], 0)
    sport, dport = struct.unpack("!HH", ports[2] + ports[3])
    return Flow(src, sport, dst, dport)

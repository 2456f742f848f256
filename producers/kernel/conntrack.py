"""What the host's own NAT makes of a flow, from its conntrack table. It is only ever read."""

import socket
from contextlib import suppress

from pyroute2.netlink.nfnetlink.nfctsocket import NFCTAttrTuple, nfct_msg

from dropvote.addresses import canonical_address
from dropvote.events import Flow
from producers.kernel import netlink
from producers.packets.addresses import family_of

_GET = 1 << 8 | 1  # NFNL_SUBSYS_CTNETLINK, IPCTNL_MSG_CT_GET


class Conntrack:
    """pyroute2 writes and reads the messages. Its own sockets would each run an event loop."""

    def __init__(self) -> None:
        self._netlink = netlink.Netlink(netlink.NETFILTER)

    def translate(self, flow: Flow) -> Flow | None:
        """Give the five-tuple with which a flow leaves, or None if it is not tracked.

        Raises PermissionError without CAP_NET_ADMIN.
        """
        family = family_of(flow.dst)
        key = NFCTAttrTuple(family, flow.src, flow.dst, socket.IPPROTO_TCP, flow.sport, flow.dport)
        request = nfct_msg.create_from(tuple_orig=key)
        request["nfgen_family"] = family
        request.encode()
        with suppress(FileNotFoundError):
            answer = self._netlink.get(_GET, bytes(request.data[netlink.HEADER_SIZE :]))
            entry = nfct_msg(netlink.framed(_GET, answer))
            entry.decode()
            # The table finds an entry by either tuple, and a server's flow is the reply tuple.
            # What leaves is the mirror of the other one, which the peer is expected to send.
            peer = _tuple(family, entry, "CTA_TUPLE_REPLY")
            if peer == flow:
                peer = _tuple(family, entry, "CTA_TUPLE_ORIG")
            return Flow(peer.dst, peer.dport, peer.src, peer.sport)
        return None

    def close(self) -> None:
        self._netlink.close()


def _tuple(family: int, entry: nfct_msg, name: str) -> Flow:
    found = NFCTAttrTuple.from_netlink(family, entry.get_attr(name))
    src, dst = canonical_address(found.saddr), canonical_address(found.daddr)
    return Flow(src, found.sport, dst, found.dport)

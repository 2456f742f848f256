"""The host's own addresses, and the interface and neighbour by which a flow leaves it."""

import socket
import struct
import time
from typing import NamedTuple

from dropvote.events import Flow
from producers.kernel import netlink
from producers.kernel.netlink import attribute
from producers.kernel.sockdiag import Connection
from producers.packets.addresses import family_of, pack, unpack

_GET_LINK, _GET_ADDRESS, _GET_ROUTE, _GET_NEIGHBOUR = 18, 22, 26, 30
_DST, _SRC, _IIF, _OIF, _GATEWAY, _MARK, _VIA, _ENCAP, _UID = 1, 2, 3, 4, 5, 16, 18, 22, 25
_IP_PROTO, _SPORT, _DPORT = 27, 28, 29
_IFA_ADDRESS, _IFA_LOCAL = 1, 2
_IFLA_ADDRESS = 1
_NDA_DST, _NDA_LLADDR = 1, 2
_UNICAST = 1
_KEEP_NEIGHBOURS = 1.0  # seconds
_NO_NEIGHBOURS = 0x10 | 0x80  # IFF_POINTOPOINT, IFF_NOARP

_ROUTE = struct.Struct("=BBBB3xB4x")  # struct rtmsg
_NEIGHBOUR = struct.Struct("=B3xI4x")  # struct ndmsg
_LINK = struct.Struct("=4xII4x")  # struct ifinfomsg
_ADDRESS = struct.Struct("=4xI")  # struct ifaddrmsg
_U32 = struct.Struct("=I")


class Egress(NamedTuple):
    interface: str
    link_address: bytes | None  # of the next hop; None when it does not answer ARP or ND
    encapsulated: bool  # the route adds a header, which probes will lack


class Routes:
    def __init__(self) -> None:
        self._netlink = netlink.Netlink(netlink.ROUTE)
        self._neighbours: dict[tuple[int, bytes], tuple[str, bytes | None]] = {}
        self._expiry = 0.0

    def addresses(self) -> dict[str, int]:
        """Give each address with the index of its interface."""
        found = {}
        for message in self._netlink.dump(_GET_ADDRESS, bytes(_ADDRESS.size)):
            fields = netlink.attributes(message, _ADDRESS.size)
            # On a point-to-point link IFA_ADDRESS is the peer's.
            if packed := fields.get(_IFA_LOCAL) or fields.get(_IFA_ADDRESS):
                found[unpack(packed)] = _ADDRESS.unpack_from(message)[0]
        return found

    def egress(
        self, flow: Flow, wire: Flow, connection: Connection | None, forwarded: bool = False
    ) -> Egress | None:
        """Repeat the look-up that the kernel makes for the flow's data. None: it stays here.

        A host with two uplinks picks one by ports, source, mark or user, so all go into the
        question. Routing comes after destination NAT and before source NAT. Raises OSError.
        """
        selectors = attribute(_SRC, pack(flow.src))
        # After a DNAT of its own packet the kernel routes it again, by addresses alone.
        if forwarded or wire.dst == flow.dst:
            selectors += attribute(_IP_PROTO, bytes([socket.IPPROTO_TCP]))
            selectors += attribute(_SPORT, flow.sport.to_bytes(2))
            selectors += attribute(_DPORT, wire.dport.to_bytes(2))
        if forwarded:
            selectors += attribute(_IIF, self._route(flow.src, b"")[1][_OIF])
        elif connection:
            selectors += attribute(_OIF, _U32.pack(connection.interface))
            selectors += attribute(_MARK, _U32.pack(connection.mark))
            selectors += attribute(_UID, _U32.pack(connection.uid))
        tos = connection.traffic_class & 0xFC if connection else 0
        kind, route = self._route(wire.dst, selectors, tos)
        if kind != _UNICAST:
            return None
        # RTA_VIA is an IPv6 next hop for an IPv4 route, as with unnumbered BGP.
        next_hop = route[_VIA][2:] if _VIA in route else route.get(_GATEWAY, pack(wire.dst))
        (index,) = _U32.unpack(route[_OIF])
        if time.monotonic() > self._expiry:
            self._neighbours, self._expiry = {}, time.monotonic() + _KEEP_NEIGHBOURS
        if (known := self._neighbours.get((index, next_hop))) is None:
            known = socket.if_indextoname(index), self._resolve(index, next_hop)
            self._neighbours[index, next_hop] = known
        return Egress(*known, _ENCAP in route)

    def is_gateway(self, container: str, link_address: bytes | None) -> bool:
        """Say whether a container's next hop is the interface of this namespace that faces it."""
        try:
            (index,) = _U32.unpack(self._route(container, b"")[1][_OIF])
        except OSError:
            return False
        link = netlink.attributes(self._link(index), _LINK.size)
        return bool(link_address) and link.get(_IFLA_ADDRESS) == link_address

    def close(self) -> None:
        self._netlink.close()

    def _route(self, dst: str, selectors: bytes, tos: int = 0) -> tuple[int, dict[int, bytes]]:
        packed = pack(dst)
        bits = 8 * len(packed)
        header = _ROUTE.pack(family_of(dst), bits, bits if selectors else 0, tos, 0)
        answer = self._netlink.get(_GET_ROUTE, header + attribute(_DST, packed) + selectors)
        return _ROUTE.unpack_from(answer)[-1], netlink.attributes(answer, _ROUTE.size)

    def _link(self, index: int) -> bytes:
        return self._netlink.get(_GET_LINK, _LINK.pack(index, 0))

    def _resolve(self, index: int, neighbour: bytes) -> bytes | None:
        family = socket.AF_INET if len(neighbour) == 4 else socket.AF_INET6
        request = _NEIGHBOUR.pack(family, index) + attribute(_NDA_DST, neighbour)
        try:
            answer = self._netlink.get(_GET_NEIGHBOUR, request)
        except FileNotFoundError:
            _, flags = _LINK.unpack_from(self._link(index))
            return b"" if flags & _NO_NEIGHBOURS else None
        return netlink.attributes(answer, _NEIGHBOUR.size).get(_NDA_LLADDR)

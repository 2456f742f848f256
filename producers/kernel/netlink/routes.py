"""The interface and neighbour by which the routing table sends a flow."""

import socket
import struct
from contextlib import closing
from itertools import islice
from typing import NamedTuple

from dropvote.events import Flow
from producers.kernel import netlink
from producers.kernel.netlink import attribute
from producers.kernel.netlink.sockdiag import Connection
from producers.packets.addresses import family_of, pack

_GET_ROUTE, _GET_NEIGHBOUR = 26, 30
_DST, _SRC, _IIF, _OIF, _GATEWAY, _MULTIPATH, _MARK, _VIA = 1, 2, 3, 4, 5, 9, 16, 18
_ENCAP, _UID, _IP_PROTO, _SPORT, _DPORT, _NEXT_HOP_ID = 22, 25, 27, 28, 29, 30
_NDA_DST, _NDA_LLADDR = 1, 2
_UNICAST = 1
_WHOLE_ENTRY = 0x2000  # RTM_F_FIB_MATCH
_ROUTES_SURVEYED = 5000  # a host that speaks BGP may have a million

_ROUTE = struct.Struct("=BBBB3xBI")  # struct rtmsg
_NEIGHBOUR = struct.Struct("=B3xI4x")  # struct ndmsg
_U32 = struct.Struct("=I")


class Route(NamedTuple):
    interface: int
    next_hop: bytes
    multipath: bool  # this is one of several next hops, and the data may have been given another
    encapsulated: bool  # the route adds a header


def _is_multipath(entry: dict[int, bytes]) -> bool:
    return _MULTIPATH in entry or (_NEXT_HOP_ID in entry and _OIF not in entry)


def has_multipath_routes() -> bool:
    """Look through this thread's namespace. Raises OSError."""
    # A socket of its own: one that is left in the middle of a dump takes no other request.
    with closing(netlink.Netlink(netlink.ROUTE)) as kernel:
        entries = islice(kernel.dump(_GET_ROUTE, bytes(_ROUTE.size)), _ROUTES_SURVEYED)
        return any(_is_multipath(netlink.attributes(entry, _ROUTE.size)) for entry in entries)


class Routes:
    def __init__(self) -> None:
        self._netlink = netlink.Netlink(netlink.ROUTE)

    def of_own(
        self, flow: Flow, wire: Flow, connection: Connection | None, vrf: int
    ) -> Route | None:
        """Repeat the look-up that the kernel makes for a socket's data. None: it stays here.

        Routing comes after destination NAT and before source NAT. Raises OSError.
        """
        selectors = attribute(_SRC, pack(flow.src))
        # After a DNAT of its own packet the kernel routes it again, by addresses alone.
        if wire.dst == flow.dst:
            selectors += _ports(flow, wire)
        if bound := connection.interface if connection else vrf:
            selectors += attribute(_OIF, _U32.pack(bound))
        if connection:
            selectors += attribute(_MARK, _U32.pack(connection.mark))
            selectors += attribute(_UID, _U32.pack(connection.uid))
        tos = connection.traffic_class & 0xFC if connection else 0
        return self._route(wire.dst, selectors, tos)

    def of_forwarded(self, flow: Flow, wire: Flow, tos: int) -> Route | None:
        """As `of_own`, for a container's flow that this namespace forwards."""
        selectors = attribute(_SRC, pack(flow.src)) + _ports(flow, wire)
        selectors += attribute(_IIF, _U32.pack(self.toward(flow.src)))
        return self._route(wire.dst, selectors, tos & 0xFC)

    @netlink.decoder
    def toward(self, address: str) -> int:
        """Give the interface that leads to an address. Raises OSError."""
        return int(_U32.unpack(self._ask(address, b"")[1][_OIF])[0])

    def link_address(self, route: Route) -> bytes | None:
        """Give the next hop's, or None if it does not answer ARP or ND.

        Raises FileNotFoundError if the kernel has not asked lately.
        """
        family = socket.AF_INET if len(route.next_hop) == 4 else socket.AF_INET6
        request = _NEIGHBOUR.pack(family, route.interface) + attribute(_NDA_DST, route.next_hop)
        answer = self._netlink.get(_GET_NEIGHBOUR, request)
        return netlink.attributes(answer, _NEIGHBOUR.size).get(_NDA_LLADDR)

    def close(self) -> None:
        self._netlink.close()

    @netlink.decoder
    def _route(self, dst: str, selectors: bytes, tos: int) -> Route | None:
        kind, chosen = self._ask(dst, selectors, tos)
        if kind != _UNICAST:
            return None
        # RTA_VIA is an IPv6 next hop for an IPv4 route, as with unnumbered BGP.
        next_hop = chosen[_VIA][2:] if _VIA in chosen else chosen.get(_GATEWAY, pack(dst))
        _, entry = self._ask(dst, selectors, tos, _WHOLE_ENTRY)
        return Route(_U32.unpack(chosen[_OIF])[0], next_hop, _is_multipath(entry), _ENCAP in chosen)

    def _ask(
        self, dst: str, selectors: bytes, tos: int = 0, flags: int = 0
    ) -> tuple[int, dict[int, bytes]]:
        packed = pack(dst)
        bits = 8 * len(packed)
        header = _ROUTE.pack(family_of(dst), bits, bits if selectors else 0, tos, 0, flags)
        answer = self._netlink.get(_GET_ROUTE, header + attribute(_DST, packed) + selectors)
        return _ROUTE.unpack_from(answer)[4], netlink.attributes(answer, _ROUTE.size)


def _ports(flow: Flow, wire: Flow) -> bytes:
    ports = attribute(_SPORT, flow.sport.to_bytes(2)) + attribute(_DPORT, wire.dport.to_bytes(2))
    return attribute(_IP_PROTO, bytes([socket.IPPROTO_TCP])) + ports

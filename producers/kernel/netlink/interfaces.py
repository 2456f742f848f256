"""A namespace's interfaces, addresses and routing rules, read again only when they change."""

import socket
import struct
import sys
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

from producers.kernel import netlink
from producers.packets.addresses import unpack

_GET_LINK, _GET_ADDRESS, _GET_RULE = 18, 22, 34
_GROUPS = (1, 5, 8, 9, 19)  # links, and the addresses and rules of IPv4 and IPv6
_LINK = struct.Struct("=2xHII4x")  # struct ifinfomsg
_ADDRESS = struct.Struct("=4xI")  # struct ifaddrmsg
_RULE = struct.Struct("=3xB8x")  # struct fib_rule_hdr
_MAC, _NAME, _PARENT, _MASTER, _INFO, _PARENTS_NAMESPACE = 1, 3, 5, 10, 18, 37  # IFLA_*
_KIND, _SETTINGS = 1, 2  # IFLA_INFO_*
_IFA_ADDRESS, _IFA_LOCAL = 1, 2
_SOCKET_SELECTORS = {10, 17, 20, 25}  # FRA_FWMARK, FRA_OIFNAME, FRA_UID_RANGE, FRA_DSCP
_UP, _NO_NEIGHBOURS = 0x1, 0x10 | 0x80  # IFF_POINTOPOINT, IFF_NOARP
_ETHERNET, _NO_LINK_LAYER = 1, 0xFFFE  # ARPHRD_*

_BOND_MODE, _BOND_POLICY = 1, 14
_ROUND_ROBIN, _ACTIVE_BACKUP, _XOR, _BROADCAST, _LACP = range(5)
_ENCAP_3_4 = 4
_IPIP_REMOTE, _IPIP_TTL = 3, 4

OVERLAYS = frozenset({"vxlan", "geneve", "ipip"})
_TUNNELS = OVERLAYS | {"gre", "gretap", "ip6gre", "ip6gretap", "erspan", "ip6erspan", "sit"}
_TUNNELS |= {"ip6tnl", "vti", "vti6", "xfrm", "wireguard", "bareudp"}
_AGGREGATES = frozenset({"bond", "team", "bridge", "openvswitch"})
_CONTAINERS_ENDS = frozenset({"veth", "netkit", "tun"})


def _number(value: bytes | None) -> int:
    return int.from_bytes(value or b"", sys.byteorder)


class Interface(NamedTuple):
    number: int  # the kernel's index
    name: str
    kind: str  # as `ip link add type` has it; empty for hardware
    hardware: int
    flags: int
    mac: bytes
    master: int
    parent: int  # that a VLAN or the like sits on, if in this namespace
    settings: dict[int, bytes]  # those of its kind

    @property
    def is_up(self) -> bool:
        return bool(self.flags & _UP)

    @property
    def has_neighbours(self) -> bool:
        return not self.flags & _NO_NEIGHBOURS

    @property
    def is_tunnel(self) -> bool:
        return self.kind in _TUNNELS or self.hardware == _NO_LINK_LAYER

    @property
    def sprays(self) -> bool:
        """Say whether it sends one flow's packets out of several members."""
        return self.kind == "bond" and self._setting(_BOND_MODE) in (_ROUND_ROBIN, _BROADCAST)

    @property
    def hides_its_choice(self) -> bool:
        """Say whether it may pick a member by more than the headers that a probe shares."""
        if self.kind != "bond":
            return self.kind in ("team", "openvswitch")
        mode, policy = self._setting(_BOND_MODE), self._setting(_BOND_POLICY)
        # encap3+4 takes the socket's own random hash.
        return policy == _ENCAP_3_4 if mode in (_XOR, _LACP) else mode != _ACTIVE_BACKUP

    @property
    def fragile_peer(self) -> str | None:
        """Give the far end of an IPIP tunnel with a fixed TTL.

        Linux takes Time Exceeded for a failure of such a tunnel, and refuses new connections.
        """
        if self.kind != "ipip" or not self._setting(_IPIP_TTL):
            return None
        remote = self.settings.get(_IPIP_REMOTE, b"")
        return unpack(remote) if len(remote) == 4 and any(remote) else None

    def _setting(self, kind: int) -> int:
        return _number(self.settings.get(kind))


@netlink.decoder
def _interface(message: bytes) -> Interface:
    hardware, number, flags = _LINK.unpack_from(message)
    fields = netlink.attributes(message, _LINK.size)
    info = netlink.attributes(fields.get(_INFO, b""), 0)
    kind = info.get(_KIND, b"").rstrip(b"\0").decode()
    stands_alone = _PARENTS_NAMESPACE in fields or kind in _CONTAINERS_ENDS
    return Interface(
        number,
        fields[_NAME].rstrip(b"\0").decode(errors="surrogateescape"),
        kind,
        hardware,
        flags,
        fields.get(_MAC, b""),
        _number(fields.get(_MASTER)),
        0 if stands_alone else _number(fields.get(_PARENT)),
        netlink.attributes(info.get(_SETTINGS, b""), 0),
    )


@netlink.decoder
def _address(message: bytes) -> tuple[str, int]:
    """Give an address, and the interface that has it."""
    fields = netlink.attributes(message, _ADDRESS.size)
    # On a point-to-point link IFA_ADDRESS is the peer's.
    return unpack(fields.get(_IFA_LOCAL) or fields[_IFA_ADDRESS]), _ADDRESS.unpack_from(message)[0]


class Links(dict[int, Interface]):
    """The interfaces at one time, by index."""

    def beneath(self, number: int) -> Iterator[Interface]:
        """Yield an interface and all that its packets may leave through, down to any tunnel."""
        if top := self.get(number):
            yield top
            if top.kind in _AGGREGATES:
                for member in [each for each in self.values() if each.master == number]:
                    yield from self.beneath(member.number)
            elif top.kind and not top.is_tunnel:
                yield from self.beneath(top.parent)

    def vrf(self, number: int) -> int:
        """Give the VRF that an interface is, or is in, or 0."""
        while (link := self.get(number)) and link.kind != "vrf":
            number = link.master
        return number if link else 0

    @cached_property
    def ports(self) -> list[int]:
        """The Ethernet interfaces at which packets leave the namespace, as they are on the wire."""
        lowest = [
            each
            for each in self.values()
            if each.hardware == _ETHERNET and each.is_up and each.has_neighbours
            if not (each.is_tunnel or each.kind in _AGGREGATES or (each.kind and each.parent))
        ]
        # Beside real ports, these lead to the host's own containers and guests.
        real = [each for each in lowest if each.kind not in _CONTAINERS_ENDS]
        return [each.number for each in real or lowest]

    @cached_property
    def has_opaque_tunnel(self) -> bool:
        """Whether a tunnel is up that probes cannot follow, such as WireGuard."""
        return any(e.is_up and e.is_tunnel and e.kind not in OVERLAYS for e in self.values())

    @cached_property
    def unusual(self) -> list[Interface]:
        """The overlays and bonds in use at which a probe and the data may part."""
        up = (each for each in self.values() if each.is_up)
        return [each for each in up if each.kind in OVERLAYS or each.hides_its_choice]


class Interfaces:
    """It stays in the network namespace in which it was made. Its methods raise OSError."""

    def __init__(self) -> None:
        self._netlink = netlink.Netlink(netlink.ROUTE)
        self._changes = netlink.Changes(*_GROUPS)

    def refresh(self) -> bool:
        """Forget what has changed, and say whether anything had. It costs one system call."""
        if changed := self._changes.happened():
            for name in ("addresses", "links", "routes_by_socket"):
                self.__dict__.pop(name, None)
        return changed

    @cached_property
    def addresses(self) -> dict[str, list[int]]:
        """Each address with the interfaces that have it: several, in different VRFs."""
        found: dict[str, list[int]] = {}
        messages = self._netlink.dump(_GET_ADDRESS, bytes(_ADDRESS.size))
        for address, interface in netlink.readable(_address, messages):
            found.setdefault(address, []).append(interface)
        return found

    @cached_property
    def links(self) -> Links:
        found = netlink.readable(_interface, self._netlink.dump(_GET_LINK, bytes(_LINK.size)))
        return Links((each.number, each) for each in found)

    @cached_property
    def routes_by_socket(self) -> bool:
        """Whether a rule picks routes by a mark, which a firewall may set, or by the socket."""
        rules = [
            message
            for family in (socket.AF_INET, socket.AF_INET6)
            for message in self._rules(family)
        ]
        return any(
            any(rule[3:4])  # its TOS
            or netlink.attributes(rule, _RULE.size).keys() & _SOCKET_SELECTORS
            for rule in rules
        )

    def vrfs(self, address: str) -> set[int]:
        """Give the VRFs that have an address, with 0 for none."""
        return {self.links.vrf(number) for number in self.addresses.get(address, [0])}

    def bindings(self, address: str) -> Iterator[int]:
        """Yield what a socket with this source address may be bound to, likeliest first."""
        holders = self.addresses.get(address, [0])
        yield from holders
        yield from self.vrfs(address) - {0, *holders}

    def close(self) -> None:
        self._netlink.close()
        self._changes.close()

    def _rules(self, family: int) -> list[bytes]:
        try:
            return list(self._netlink.dump(_GET_RULE, bytes([family]).ljust(_RULE.size, b"\0")))
        except OSError:  # a kernel without policy routing
            return []

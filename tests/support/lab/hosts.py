"""Hosts as datacenters have them, on top of the lab: two uplinks, overlays and pods."""

import socket
import struct
from contextlib import closing, suppress
from functools import cached_property
from ipaddress import ip_address

from dropvote.lab.namespace import Namespace

_SO_RCVBUFFORCE, _SO_TIMESTAMPNS = 33, 35


def ip(lab, device, *commands):
    lab.run(device, ["ip", "-batch", "-"], "\n".join(commands) + "\n")


class Witness:
    """Tells which switches a flow's first full segment crossed, in a tunnel or not.

    It uses no code of the agent's.
    """

    def __init__(self, fabric):
        self._fabric, self._sockets, self._seen = fabric, {}, []
        for device in fabric.clos.ports.keys() - set(fabric.lab.hosts):
            with fabric.lab.inside(device):
                tap = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(3))
            tap.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 64 * 2**20)
            tap.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
            tap.setblocking(False)
            self._sockets[device] = fabric.enter_context(tap)

    def arrivals(self, flow):
        """Give the time, device, port and bytes of each of the flow's packets, earliest first."""
        for device, tap in self._sockets.items():
            with suppress(BlockingIOError):
                while True:
                    raw, [(_, _, stamp)], _, (port, _, kind, *_) = tap.recvmsg(2048, 64)
                    if kind != socket.PACKET_OUTGOING and raw[0] >> 4 in (4, 6):
                        self._seen.append((struct.unpack("qq", stamp), device, port, raw))
        ends = ip_address(flow.src).packed + ip_address(flow.dst).packed
        ends += struct.pack("!HH", flow.sport, flow.dport)
        return sorted(each for each in self._seen if ends in each[3] and not _is_icmp(each[3]))

    def probes(self, flow):
        return [each for each in self.arrivals(flow) if ttl_of(each[3]) <= 15]

    def crossed(self, flow):
        data = [(ttl_of(raw), device) for _, device, _, raw in self.arrivals(flow) if raw[1000:]]
        assert data, f"no data of {flow} was captured"
        first = dict(reversed(data))
        return [first[ttl] for ttl in sorted(first, reverse=True)]

    def agrees(self, path, flow=None):
        return self.named(path.hops) == self.crossed(flow or path.flow)

    def named(self, hops):
        return [self._owners.get(hop, hop) for hop in hops]

    @cached_property
    def _owners(self):
        """Those of the cables that a test has added, too."""
        return {
            line.split()[3].partition("/")[0]: device
            for device in self._sockets
            for line in self._fabric.lab.run(device, ["ip", "-o", "address"]).splitlines()
        }


def ttl_of(raw):
    return raw[8] if raw[0] >> 4 == 4 else raw[7]


def _is_icmp(raw):
    return raw[9] == 1 if raw[0] >> 4 == 4 else raw[6] == 58


def second_uplink(lab, version=4):
    """Cable h1 to tor2 as well, with ECMP over both. Gives its address, which is on neither."""
    block, tor2 = lab.clos.block, lab.namespaces["tor2"].path
    if version == 4:
        far, near, own = f"10.{block}.2.101", f"10.{block}.2.102", f"10.{block}.1.200"
        length, family = "30", "ipv4"
    else:
        far, near, own = (f"fd00:{block}:0:{end}" for end in ("2f0::1", "2f0::2", "1f0::1"))
        length, family = "64 nodad", "ipv6"
    mac = "02:00:00:00:02:09"
    ip(lab, "h1", f"link add eth1 gso_max_segs 1 type veth peer swp9 address {mac} netns {tor2}")
    ip(lab, "tor2", f"address add {far}/{length} dev swp9", "link set swp9 up")
    ip(lab, "tor1", f"route add {own} via {lab.clos.address('h1', version)}")
    first = lab.clos.ports["tor1"]["h1"].addresses[version]
    everywhere = "0.0.0.0/0" if version == 4 else "::/0"
    ip(
        lab,
        "h1",
        f"address add {near}/{length} dev eth1",
        "link set eth1 up",
        f"neigh add {far} lladdr {mac} dev eth1 nud permanent",
        f"address add {own} dev lo" + " nodad" * (version == 6),
        f"route replace {everywhere} src {own} nexthop via {first} nexthop via {far}",
    )
    lab.namespaces["h1"].sysctl(f"net.{family}.fib_multipath_hash_policy", 1)
    return own


class Overlay:
    """Joins the lab's hosts as flannel and Calico do: a subnet a host, routed into one device.

    `kind` is vxlan or ipip, and `underlay` an IP version.
    """

    def __init__(self, lab, kind="vxlan", underlay=4):
        self.lab, self.device = lab, {"vxlan": "flannel.1", "ipip": "tunl0"}[kind]
        self._numbers = {host: number for number, host in enumerate(lab.hosts, 64)}
        for host in lab.hosts:
            others = [other for other in lab.hosts if other != host]
            lab.namespaces[host].sysctl("net.ipv4.ip_forward", 1)
            getattr(self, f"_{kind}")(host, others, underlay)

    def address(self, host, last=0):
        """Give the host's own address in the overlay, or another of its subnet."""
        return f"10.{self.lab.clos.block}.{self._numbers[host]}.{last}"

    def add_pod(self, host, cleanup):
        """Put a namespace behind a bridge on the host. Gives its name and its address."""
        name, gateway, address = f"{host}-pod", self.address(host, 1), self.address(host, 2)
        pod = self.lab.namespaces[name] = cleanup.enter_context(closing(Namespace()))
        ip(
            self.lab,
            host,
            "link add cni0 mtu 1430 up type bridge",
            f"address add {gateway}/24 dev cni0",
            f"link add veth0 mtu 1430 master cni0 up type veth peer eth0 netns {pod.path}",
        )
        ip(
            self.lab,
            name,
            "link set eth0 mtu 1430 up",
            f"address add {address}/24 dev eth0",
            f"route add default via {gateway} congctl cubic",
        )
        return name, address

    def _mac(self, host):
        return f"02:00:00:00:00:{self._numbers[host]:02x}"

    def _vxlan(self, host, others, underlay):
        device, outer = self.device, self.lab.clos.address
        ip(
            self.lab,
            host,
            f"link add {device} address {self._mac(host)} mtu 1430 up type vxlan id 1"
            f" local {outer(host, underlay)} dstport 8472 nolearning",
            f"address add {self.address(host)}/32 dev {device}",
            *(f"neigh add {self.address(h)} lladdr {self._mac(h)} dev {device}" for h in others),
            *(self._route(other, self.address(other)) for other in others),
        )
        entries = (f"fdb add {self._mac(h)} dev {device} dst {outer(h, underlay)}" for h in others)
        self.lab.run(host, ["bridge", "-batch", "-"], "\n".join(entries) + "\n")

    def _ipip(self, host, others, underlay):
        ip(
            self.lab,
            host,
            f"link set {self.device} up",
            f"address add {self.address(host)}/32 dev {self.device}",
            *(self._route(other, self.lab.clos.address(other, underlay)) for other in others),
        )

    def _route(self, host, via):
        return f"route add {self.address(host)}/24 via {via} dev {self.device} onlink congctl cubic"

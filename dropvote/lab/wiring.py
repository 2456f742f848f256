"""Turns the lab's plan into veth pairs, addresses, routes and kernel settings."""

from collections.abc import Iterator, Mapping

from dropvote.lab.clos import VERSIONS, Clos
from dropvote.lab.namespace import Namespace

_EVERY_DEVICE = {
    "net.ipv4.conf.all.rp_filter": 0,
    "net.ipv4.conf.default.rp_filter": 0,
    "net.ipv6.conf.default.accept_dad": 0,
}

_SWITCH = {
    "net.ipv4.ip_forward": 1,
    "net.ipv6.conf.all.forwarding": 1,
    # Policy 1 would reuse the hash of the sender's socket, which crosses a veth with the packet,
    # and so send probes another way than the data. 0x37 is the five-tuple, read from the headers.
    "net.ipv4.fib_multipath_hash_policy": 3,
    "net.ipv4.fib_multipath_hash_fields": 0x37,
    "net.ipv6.fib_multipath_hash_policy": 3,
    "net.ipv6.fib_multipath_hash_fields": 0x37,
}

# Linux answers each host once a second, after a burst of 6, from the port that leads back to it.
_GENEROUS_ICMP = {
    "net.ipv4.icmp_ratemask": 0,
    "net.ipv4.icmp_ratelimit": 0,
    "net.ipv6.icmp.ratemask": "\n",
    "net.ipv6.icmp.ratelimit": 0,
    "net.ipv4.icmp_errors_use_inbound_ifaddr": 1,
}


def wire(clos: Clos, namespaces: Mapping[str, Namespace], tcp: str, generous_icmp: bool) -> None:
    """`tcp` is the metrics of the hosts' routes. Raises UserError if the kernel lacks something."""
    for number, (device, namespace) in enumerate(namespaces.items(), 1):
        settings: dict[str, object] = dict(_EVERY_DEVICE)
        if device not in clos.hosts:
            # With one seed for all, every tier would make the same choice.
            settings |= _SWITCH | {"net.ipv4.fib_multipath_hash_seed": number * 7919}
            settings |= _GENEROUS_ICMP if generous_icmp else {}
        for name, value in settings.items():
            namespace.sysctl(name, value)

    def end(device: str, neighbour: str) -> str:
        port = clos.ports[device][neighbour]
        # One segment a packet, or a rule would drop whole bundles and the rate would be untrue.
        return f"name {port.name} address {port.mac} gso_max_segs 1 netns {namespaces[device].path}"

    pairs = (f"link add {end(a, b)} type veth peer {end(b, a)}\n" for a, b in clos.cables)
    namespaces[clos.hosts[0]].run(["ip", "-batch", "-"], "".join(pairs))
    for device, namespace in namespaces.items():
        for version in VERSIONS:
            commands = "\n".join(_commands(clos, device, version, tcp))
            namespace.run(["ip", f"-{version}", "-batch", "-"], commands + "\n")


def _commands(clos: Clos, device: str, version: int, tcp: str) -> Iterator[str]:
    yield "link set lo up"
    ports = clos.ports[device]
    for neighbour, port in ports.items():
        far = clos.ports[neighbour][device]
        yield f"link set {port.name} up"
        length = "30" if version == 4 else "64 nodad"
        yield f"address add {port.addresses[version]}/{length} dev {port.name}"
        # A fixed entry, so that loss on the link never turns into a failed look-up.
        yield f"neigh add {far.addresses[version]} lladdr {far.mac} dev {port.name} nud permanent"
    metrics = tcp if device in clos.hosts else ""
    for prefix, neighbours in clos.routes(device, version):
        hops = (
            f"nexthop via {clos.ports[name][device].addresses[version]} dev {ports[name].name}"
            for name in neighbours
        )
        yield f"route add {prefix} {metrics} {' '.join(hops)}"

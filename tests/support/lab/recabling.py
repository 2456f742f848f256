"""Recabling a running leaf-spine lab into other kinds of fabric, for IPv4.

Each function gives the topology that an operator would then have.
"""

from dropvote.topology import Cable, Topology


def _ip(lab, device, *commands):
    lab.run(device, ["ip", "-4", "-batch", "-"], "\n".join(commands) + "\n")


def _next_hops(lab, device, neighbours):
    ports = lab.clos.ports
    return " ".join(
        f"nexthop via {ports[name][device].addresses[4]} dev {ports[device][name].name}"
        for name in neighbours
    )


def add_parallel_cable(lab, lower, upper, port):
    """Add a routed cable between two switches, with the same port at each end."""
    addresses = {lower: f"10.{lab.clos.block}.255.2", upper: f"10.{lab.clos.block}.255.1"}
    far_end = f"name {port} gso_max_segs 1 netns {lab.namespaces[upper].path}"
    _ip(lab, lower, f"link add name {port} gso_max_segs 1 type veth peer {far_end}")
    for device, address in addresses.items():
        _ip(lab, device, f"address add {address}/30 dev {port}", f"link set {port} up")
    for near, far in ((lower, upper), (upper, lower)):
        for prefix, neighbours in lab.clos.routes(near, 4):
            if far in neighbours:
                hops = (
                    f"{_next_hops(lab, near, neighbours)} nexthop via {addresses[far]} dev {port}"
                )
                _ip(lab, near, f"route replace {prefix} {hops}")
    cable = Cable(lower, upper, port, port, addresses[lower], addresses[upper])
    return Topology(lab.topology.devices.values(), [*lab.topology.cables, cable])


def share_a_gateway(lab, gateway):
    """Make every ToR answer probes from one address."""
    for tor in lab.clos.tors:
        lab.namespaces[tor].sysctl("net.ipv4.icmp_errors_use_inbound_ifaddr", 0)
        lab.namespaces[tor].sysctl("net.ipv4.conf.all.accept_local", 1)  # other ToRs' answers
        uplinks = _next_hops(lab, tor, lab.clos.tier1)
        _ip(
            lab,
            tor,
            f"address add {gateway}/32 dev lo",
            f"route replace default src {gateway} {uplinks}",
        )
        for host in set(lab.clos.ports[tor]) & set(lab.hosts):
            port = lab.clos.ports[tor][host].name
            _ip(lab, tor, f"route add {lab.clos.address(host)} dev {port} src {gateway}")
    devices = (
        d._replace(addresses=(*d.addresses, gateway)) if d.name in lab.clos.tors else d
        for d in lab.topology.devices.values()
    )
    return Topology(devices, lab.topology.cables)


def bridge_the_tors(lab):
    """Make each rack one subnet, with the spines as its gateways. Hosts spread over those."""
    clos, spines = lab.clos, lab.clos.tier1

    def gateway(rack, spine):
        return f"10.{clos.block}.{rack}.{250 + spines.index(spine)}"

    for rack, tor in enumerate(clos.tors, 1):
        _ip(lab, tor, "link add br0 up type bridge")
        for port in clos.ports[tor].values():
            _ip(lab, tor, f"address flush dev {port.name}", f"link set {port.name} master br0")
        for spine in spines:
            port = clos.ports[spine][tor].name
            _ip(
                lab,
                spine,
                f"address flush dev {port}",
                f"address add {gateway(rack, spine)}/24 dev {port}",
            )
    for number, host in enumerate(lab.hosts):
        own = clos.tors.index(lab.topology.neighbours[host][0]) + 1
        routes = (
            f"route add 10.{clos.block}.{rack}.0/24 congctl cubic"
            f" via {gateway(own, spines[(number + rack) % len(spines)])}"
            for rack in range(1, len(clos.tors) + 1)
            if rack != own
        )
        _ip(
            lab,
            host,
            "address flush dev eth0",
            f"address add {clos.address(host)}/24 dev eth0",
            *routes,
        )

    racks = range(1, len(clos.tors) + 1)
    addresses = {spine: tuple(gateway(rack, spine) for rack in racks) for spine in spines}
    addresses |= {host: (clos.address(host),) for host in lab.hosts}
    return Topology(
        (d._replace(addresses=addresses.get(d.name, ())) for d in lab.topology.devices.values()),
        (Cable(*cable[:4]) for cable in lab.topology.cables),
    )

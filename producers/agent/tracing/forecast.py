"""How the host's routes say that a flow leaves, and every reason why it may leave otherwise."""

from collections.abc import Iterable
from contextlib import suppress
from enum import StrEnum
from typing import NamedTuple

from dropvote.events import Flow
from producers.agent.counters import Skip, Skipped
from producers.agent.tracing.nat import Departure
from producers.agent.tracing.plan import Egress
from producers.kernel.namespace import Namespace
from producers.kernel.netlink.interfaces import OVERLAYS, Interface
from producers.kernel.netlink.routes import Route, has_multipath_routes
from producers.kernel.netlink.sockdiag import Connection

# Cilium's routes lead to a veth, where eBPF takes over.
_DIVERTING = ("veth", "netkit", "openvswitch")


class Doubt(StrEnum):
    """What only the flow's own packets can settle."""

    TUNNEL = "a tunnel"  # the route leads into one
    OVERLAY = "an overlay"  # the host has one, which a bridge or eBPF may lead into
    MULTIPATH = "several uplinks"  # the kernel may pick by the socket's hash, or a random port
    BOND = "a bond's choice of member"
    RULES = "routing by mark or user"
    ENCAPSULATION = "an encapsulating route"
    IPSEC = "IPsec policies"
    BINDING = "a closed socket's device"
    NEIGHBOUR = "a next hop that is not in use"  # which is no black hole
    NAT = "a closed flow's NAT"
    LABEL = "IPv6 flow labels"


class Forecast(NamedTuple):
    egress: Egress | None
    through_host: bool
    doubts: set[Doubt]
    may_be_tunnelled: bool  # so that silence need not be the fabric's


def _of_interfaces(interfaces: Iterable[Interface]) -> set[Doubt]:
    return {Doubt.OVERLAY if each.kind in OVERLAYS else Doubt.BOND for each in interfaces}


def standing_doubts(host: Namespace) -> set[Doubt]:
    """Give those that this host's set-up raises, before any flow does. Raises OSError."""
    doubts = _of_interfaces(host.interfaces.links.unusual)
    if host.interfaces.routes_by_socket:
        doubts.add(Doubt.RULES)
    if host.uses_ipsec():
        doubts.add(Doubt.IPSEC)
    if has_multipath_routes():
        doubts.add(Doubt.MULTIPATH)
    return doubts


def _of_route(namespace: Namespace, route: Route) -> set[Doubt]:
    """Raises Skipped where no captured packet would help."""
    links = namespace.interfaces.links
    beneath = list(links.beneath(route.interface))
    if not beneath:
        raise Skipped(Skip.NO_ROUTE)  # its interface has just gone
    if beneath[0].is_tunnel and beneath[0].kind not in OVERLAYS:
        raise Skipped(Skip.TUNNEL)
    diverted = beneath[0].kind in _DIVERTING
    raised = {
        Doubt.TUNNEL: beneath[0].is_tunnel,
        Doubt.OVERLAY: any(each.is_tunnel for each in beneath[1:])
        or (diverted and Doubt.OVERLAY in _of_interfaces(links.unusual)),
        Doubt.MULTIPATH: route.multipath,
        Doubt.BOND: any(each.hides_its_choice for each in beneath),
        Doubt.RULES: namespace.interfaces.routes_by_socket,
        Doubt.ENCAPSULATION: route.encapsulated,
    }
    return {doubt for doubt, holds in raised.items() if holds}


def _may_have_been_bound(owner: Namespace, source: str, route: Route) -> bool:
    """A socket whose address is on another port, or in two VRFs, may have been tied to it."""
    interfaces = owner.interfaces
    holders = interfaces.addresses.get(source, [])
    on_a_port = any(
        each.number in interfaces.links.ports
        for holder in holders
        for each in interfaces.links.beneath(holder)
    )
    return len(interfaces.vrfs(source)) > 1 or (on_a_port and route.interface not in holders)


def _egress(namespace: Namespace, route: Route) -> Egress | None:
    interface = namespace.interfaces.links[route.interface]
    if interface.is_tunnel or not interface.has_neighbours:
        return Egress(namespace, interface.name)
    address = namespace.routes.link_address(route)
    return None if address is None else Egress(namespace, interface.name, address)


def _is_gateway(host: Namespace, container: str, egress: Egress | None) -> bool:
    """Say whether a container's next hop is the interface of the host that faces it."""
    try:
        facing = host.interfaces.links.get(host.routes.toward(container))
    except OSError:
        return False
    return bool(facing and egress and egress.link_address and facing.mac == egress.link_address)


def forecast(
    host: Namespace,
    owner: Namespace,
    departure: Departure,
    wire: Flow,
    connection: Connection | None,
) -> Forecast:
    """Raises Skipped and OSError."""
    start, flow = departure.namespace, departure.entering
    tos = connection.traffic_class if connection else 0
    if start is owner:
        vrf = 0 if connection else max(owner.interfaces.vrfs(flow.src))
        route = owner.routes.of_own(flow, wire, connection, vrf)
    else:
        route = host.routes.of_forwarded(flow, wire, tos)
    if route is None:
        raise Skipped(Skip.LOCAL)
    doubts = _of_route(start, route)
    if start is owner and not connection and _may_have_been_bound(owner, flow.src, route):
        doubts.add(Doubt.BINDING)
    if host.uses_ipsec():
        doubts.add(Doubt.IPSEC)
    if owner is not host:
        doubts |= _of_interfaces(host.interfaces.links.unusual)
    try:
        egress = _egress(start, route)
    except FileNotFoundError:
        egress = None
        doubts.add(Doubt.NEIGHBOUR)
    through_host = start is not host and _is_gateway(host, wire.src, egress)
    if through_host:
        with suppress(OSError):  # then eBPF forwards it, or nothing does
            if onward := host.routes.of_forwarded(departure.leaving, wire, tos):
                doubts |= _of_route(host, onward)
    diverted = owner is not host or host.interfaces.links[route.interface].kind in _DIVERTING
    hidden = diverted and host.interfaces.links.has_opaque_tunnel
    return Forecast(egress, through_host, doubts, hidden or Doubt.OVERLAY in doubts)

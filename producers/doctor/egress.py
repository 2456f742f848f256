"""Whether this host's flows can be traced, and what in its interfaces and routes is in the way."""

from collections.abc import Iterator

from producers.agent.tracing.forecast import Doubt, standing_doubts
from producers.doctor.finding import Finding, Status
from producers.kernel.namespace import Namespace
from producers.kernel.netlink.interfaces import OVERLAYS, Interface, Links
from producers.packets.ring import Ring

_PODS_REMEDY = "Have --trace-cidr cover both the overlay and the hosts, and pass --containers."


def check_egress(host: Namespace) -> Iterator[Finding]:
    links = host.interfaces.links
    yield _check_tracing(links, standing_doubts(host))
    if host.uses_ipsec():
        detail = "probes are not encrypted, so the paths of flows that are will be uncertain"
        yield Finding("ipsec", Status.WARN, detail, "Leave their peers out with --exclude-cidr.")
    for interface in links.values():
        if interface.is_up and (obstacle := _obstacle(interface)):
            yield Finding("interface", Status.WARN, *obstacle)


def _check_tracing(links: Links, doubts: set[Doubt]) -> Finding:
    if not doubts:
        return Finding("tracing", Status.OK, "flows can be traced by this host's routes")
    names = ", ".join(each.name for each in links.unusual)
    reasons = " and ".join(sorted(doubts)) + (f" ({names})" if names else "")
    try:
        Ring(links.ports).close()
    except OSError as error:
        detail = f"the agent must capture headers for {reasons}, and cannot ({error.strerror})"
        remedy = "Grant CAP_NET_RAW. Until then such flows are uncertain, or not traced."
        return Finding("tracing", Status.WARN, detail, remedy)
    detail = f"flows can be traced from their captured headers, as is needed for {reasons}"
    return Finding("tracing", Status.OK, detail, _PODS_REMEDY if Doubt.OVERLAY in doubts else None)


def _obstacle(interface: Interface) -> tuple[str, str] | None:
    """Give what it does to traces, and the remedy."""
    name = interface.name
    if interface.fragile_peer:
        detail = f"{name} has a fixed TTL, and would fail on probes: its flows are not traced"
        return detail, f"Run: ip link set {name} type ipip ttl inherit"
    if interface.is_tunnel and interface.kind not in OVERLAYS:
        detail = f"{name} is a {interface.kind or 'tunnel'} device: its flows are not traced"
        return detail, "Only VXLAN, Geneve and IPIP are followed. Other flows are not affected."
    if interface.sprays:
        detail = f"{name} sends each flow over several members: its paths are uncertain"
        return detail, "Use the mode 802.3ad, balance-xor or active-backup."
    return None

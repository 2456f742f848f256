"""What a scenario can do to a site. Each act is a context manager, which undoes it on leaving."""

import signal
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager

from dropvote.lab.loss import dropping
from dropvote.lab.scenarios.site import TWIN_PORT, UPLOADS, Site
from dropvote.lab.scenarios.workload import Client

ACTS: dict[str, Callable[..., AbstractContextManager[None]]] = {}


def _act(function: Callable[..., Iterator[None]]) -> Callable[..., AbstractContextManager[None]]:
    ACTS[function.__name__] = contextmanager(function)
    return ACTS[function.__name__]


@_act
def drop_on_link(
    site: Site, source: str, target: str, share: float = 1, match: str = "", twin: bool = False
) -> Iterator[None]:
    """Drop packets as they arrive over a cable. `match` is in nftables' words."""
    port = TWIN_PORT if twin else site.port(target, source)
    with dropping(site.lab.namespaces[target], f'ingress device "{port}"', match, share):
        yield


@_act
def drop_inside(site: Site, device: str, share: float = 1, match: str = "") -> Iterator[None]:
    """Drop what a switch forwards, or what a host's stack takes in."""
    with dropping(
        site.lab.namespaces[device],
        "input" if device in site.lab.hosts else "forward",
        match,
        share,
    ):
        yield


@contextmanager
def _cut_off(site: Site, host: str) -> Iterator[None]:
    """Keep a host's reports from their collector, which is the broker or else a file."""
    if site.broker_port:
        with dropping(site.lab.namespaces[host], "input", f"iif lo tcp dport {site.broker_port}"):
            yield
    else:
        before = site.lab.events_file(host).stat().st_size
        yield
        site.unsent.append((host, before, site.lab.events_file(host).stat().st_size))


@_act
def power_off(site: Site, device: str) -> Iterator[None]:
    """Nothing passes it, and no route changes. A host's processes die, and start anew after."""
    hosts = site.lab.hosts
    with ExitStack() as undo:
        for hook in ("prerouting", "output"):
            undo.enter_context(dropping(site.lab.namespaces[device], hook))
        if device in hosts:
            site.kill(site.agents[device])
            site.kill(site.applications[device])
        for host in set(site.lab.clos.ports[device]) & set(hosts):
            undo.enter_context(_cut_off(site, host))
        yield
    if device in hosts:
        site.boot(device)


@_act
def command(site: Site, device: str, do: str, undo: str) -> Iterator[None]:
    """Run a command on a device, and another to undo it."""
    site.lab.run(device, do.split())
    yield
    site.lab.run(device, undo.split())


@_act
def refuse(site: Site, device: str, address: str) -> Iterator[None]:
    """Answer packets for an address with Host Unreachable, as a switch does when ARP fails."""
    site.ip(device, f"route add unreachable {address}")
    yield
    site.ip(device, f"route del unreachable {address}")


@_act
def misroute(site: Site, device: str, address: str, to: str) -> Iterator[None]:
    site.ip(device, f"route add {address} {site.next_hops(device, [to])}")
    yield
    site.ip(device, f"route del {address}")


@_act
def drain(site: Site, spine: str) -> Iterator[None]:
    """Take a spine out of every leaf's routes."""

    def route_over(spines: list[str]) -> None:
        for leaf in site.leaves:
            site.ip(leaf, f"route replace default {site.next_hops(leaf, spines)}")

    route_over([name for name in site.spines if name != spine])
    yield
    route_over(site.spines)


@_act
def answer_from_inbound_port(site: Site) -> Iterator[None]:
    def set_everywhere(value: int) -> None:
        for switch in (*site.leaves, *site.spines):
            site.lab.namespaces[switch].sysctl("net.ipv4.icmp_errors_use_inbound_ifaddr", value)

    set_everywhere(1)
    yield
    set_everywhere(0)


@_act
def shape(site: Site, source: str, target: str, megabits: float, queue: int) -> Iterator[None]:
    """Hold a port to a rate, behind a queue of so many bytes."""
    port = f"dev {site.port(source, target)} root"
    bucket = f"tbf rate {megabits}mbit burst 16000 limit {queue}"
    with command(site, source, f"tc qdisc add {port} {bucket}", f"tc qdisc del {port}"):
        yield


@_act
def send_to(site: Site, host: str, size: int, every: float) -> Iterator[None]:
    """Have all other hosts send it `size` bytes at the same instants."""
    client = Client(*site.service(host, UPLOADS), every, size, 1, timeout=20, in_step=True)
    senders = [site.run_clients(other, [client]) for other in site.lab.hosts if other != host]
    yield
    for sender in senders:
        site.kill(sender)


@_act
def upload_more(site: Site, leaf: str, connections: int) -> Iterator[None]:
    """Have each host of the other racks open further uploads, of 1 Mbit/s, to each of its hosts."""
    rack = [host for host in site.lab.hosts if leaf in site.lab.clos.ports[host]]
    clients = [Client(*site.service(host, UPLOADS), 1, 125_000, 0, timeout=20) for host in rack]
    others = [host for host in site.lab.hosts if host not in rack]
    senders = [site.run_clients(host, clients * connections) for host in others]
    yield
    for sender in senders:
        site.kill(sender)


@_act
def freeze(site: Site, host: str) -> Iterator[None]:
    """Stop a host's application. Its kernel and its agent go on."""
    process = site.applications[host].process
    process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        process.send_signal(signal.SIGCONT)

"""Checks of this host's privileges and kernel. Each does what the agent would do."""

import platform
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from dropvote.errors import UserError
from dropvote.events import Flow
from producers.agent.tracing.rehash import kernel_version
from producers.doctor.egress import check_egress
from producers.doctor.finding import Finding, Status
from producers.kernel import privileges
from producers.kernel.namespace import Namespace
from producers.kernel.tracefs import Instance

OLDEST_KERNEL = (5, 4)


def check_host(tracefs: Path | None) -> Iterator[Finding]:
    yield check_kernel(platform.system(), platform.release())
    if platform.system() != "Linux":
        return
    yield _check_probes()
    yield _check_tracefs(tracefs)
    with closing(Namespace()) as host:
        yield _check_sock_diag(host)
        yield _check_conntrack(host)
        yield from check_egress(host)
    yield _check_containers()


def check_kernel(system: str, release: str) -> Finding:
    version = kernel_version(release)
    remedy = "Run the agent on Linux {}.{} or later.".format(*OLDEST_KERNEL)
    if system != "Linux":
        return Finding("kernel", Status.FAIL, f"{system} is not Linux", remedy)
    if version < OLDEST_KERNEL:
        detail = f"Linux {release} works only with backports of route and neighbour look-ups"
        return Finding("kernel", Status.WARN, detail, remedy)
    return Finding("kernel", Status.OK, f"Linux {release}")


def _check_probes() -> Finding:
    try:
        privileges.require_probing()
    except UserError as error:
        return Finding.from_error("probes", Status.FAIL, error)
    return Finding("probes", Status.OK, "packet sockets open (CAP_NET_RAW)")


def _check_tracefs(root: Path | None) -> Finding:
    try:
        Instance(root).close()
    except OSError as error:
        detail = f"{error.strerror}; the agent will poll sock_diag, and trace later"
        return Finding("tracefs", Status.WARN, detail, privileges.TRACEFS_REMEDY)
    return Finding("tracefs", Status.OK, "the tracepoint tcp_retransmit_skb can be read")


def _check_sock_diag(host: Namespace) -> Finding:
    try:
        count = sum(1 for _ in host.sockets.connections())
    except OSError as error:
        detail = f"{error.strerror}; there will be no `segments`, RTTs or fallback from tracefs"
        return Finding("sock_diag", Status.WARN, detail, "Run: modprobe tcp_diag")
    return Finding("sock_diag", Status.OK, f"{count} TCP connections")


def _check_conntrack(host: Namespace) -> Finding:
    if not host.tracks_connections():
        return Finding("conntrack", Status.OK, "not in use, so this host does no NAT")
    try:
        host.translate(Flow("127.0.0.1", 1, "127.0.0.1", 1))
    except OSError as error:
        detail = f"in use, but unreadable ({error.strerror}); no flow will be traced"
        return Finding("conntrack", Status.FAIL, detail, privileges.CONNTRACK_REMEDY)
    return Finding("conntrack", Status.OK, "in use, and readable (CAP_NET_ADMIN)")


def _check_containers() -> Finding:
    try:
        privileges.require_entering()
    except UserError as error:
        finding = Finding.from_error("containers", Status.SKIP, error)
        return finding._replace(detail="only --containers and --netns need to enter namespaces")
    return Finding("containers", Status.OK, "namespaces can be entered (CAP_SYS_ADMIN)")

"""One network namespace, the host's or a container's, and all that the agent holds open in it."""

import os
import time
from collections.abc import Mapping
from contextlib import AbstractContextManager, ExitStack, closing, nullcontext

from dropvote import netns
from dropvote.events import Flow
from producers.kernel.netlink.conntrack import Conntrack
from producers.kernel.netlink.interfaces import Interfaces
from producers.kernel.netlink.ipsec import has_outbound_policies
from producers.kernel.netlink.routes import Routes
from producers.kernel.netlink.sockdiag import Connection, SockDiag
from producers.kernel.snmp import TcpTotals

_AUTOMATIC_LABELS = "/proc/sys/net/ipv6/auto_flowlabels"
_TRACKED = "/proc/sys/net/netfilter/nf_conntrack_count"
_KEEP_IPSEC = 30.0  # seconds


def _setting(path: str) -> int:
    try:
        fd = os.open(path, os.O_RDONLY)
    except FileNotFoundError:  # its module is not loaded
        return 0
    try:
        return int(os.read(fd, 32))
    finally:
        os.close(fd)


class Namespace:
    """The agent's own, or the one at `path`. Raises OSError."""

    def __init__(self, path: str | None = None) -> None:
        self._fd: int | None = None
        self._conntrack: Conntrack | None = None
        self._ipsec, self._ipsec_expiry = False, 0.0
        with ExitStack() as stack:
            if path is not None:
                self._fd = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
                stack.callback(os.close, self._fd)
            with self.entered():
                self.interfaces = stack.enter_context(closing(Interfaces()))
                self.routes = stack.enter_context(closing(Routes()))
                self.sockets = stack.enter_context(closing(SockDiag()))
                self.totals = stack.enter_context(closing(TcpTotals()))
            self.resources = stack.pop_all()  # closed with the namespace
        self.closed = False

    @property
    def addresses(self) -> Mapping[str, list[int]]:
        return self.interfaces.addresses

    def entered(self) -> AbstractContextManager[None]:
        """Put this thread in the namespace. Never await inside: other tasks share the thread."""
        return nullcontext() if self._fd is None else netns.inside(self._fd)

    def connection(self, flow: Flow, counters: bool = True) -> Connection | None:
        """Find a flow's socket. The kernel must be told the device or VRF that it is bound to."""
        for index in self.interfaces.bindings(flow.src):
            if connection := self.sockets.find(flow, index, counters):
                return connection
        return None

    def tracks_connections(self) -> bool:
        """Say whether conntrack is in use. Without it there is no NAT to follow."""
        if self._conntrack is None:
            with self.entered():
                if _setting(_TRACKED) != 0:
                    self._conntrack = self.resources.enter_context(closing(Conntrack()))
        return self._conntrack is not None

    def translate(self, flow: Flow) -> Flow | None:
        """Give a tracked flow as it is after this namespace's NAT. Raises PermissionError."""
        self.tracks_connections()
        return self._conntrack.translate(flow) if self._conntrack else None

    def uses_ipsec(self) -> bool:
        if time.monotonic() > self._ipsec_expiry:
            with self.entered():
                self._ipsec = has_outbound_policies()
            self._ipsec_expiry = time.monotonic() + _KEEP_IPSEC
        return self._ipsec

    def labels_flows(self) -> bool:
        """Say whether the kernel gives IPv6 connections a flow label of its own accord."""
        with self.entered():
            return _setting(_AUTOMATIC_LABELS) != 0

    def close(self) -> None:
        self.closed = True
        self.resources.close()

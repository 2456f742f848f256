"""The agent's own connections. Reporting their retransmissions would send more to retransmit."""

import os
import socket
import stat
import time
from contextlib import suppress

from dropvote.addresses import canonical_address
from dropvote.events import Flow
from producers.agent.recent import Recent

# Seconds between looks: few, but for a flow to a port that the agent is known to connect to.
_SELDOM, _OFTEN = 1.0, 0.02


class OwnConnections:
    """Found among the process's descriptors, so brokers learnt of from metadata count too.

    They are remembered, as the kernel goes on retransmitting after a socket is closed.
    """

    def __init__(self) -> None:
        self._flows: Recent[Flow, None] = Recent(1024)
        self._ports: set[int] = set()
        self._inspected: set[int] = set()
        self._looked = 0.0

    def __contains__(self, flow: Flow) -> bool:
        if flow in self._flows:
            return True
        if time.monotonic() - self._looked > (_OFTEN if flow.dport in self._ports else _SELDOM):
            self._look()
        return flow in self._flows

    def _look(self) -> None:
        self._looked = time.monotonic()
        inspected = set()
        for fd in map(int, os.listdir("/proc/self/fd")):
            with suppress(OSError):  # closed meanwhile, or not yet connected
                status = os.fstat(fd)
                if stat.S_ISSOCK(status.st_mode):
                    if status.st_ino not in self._inspected:
                        self._inspect(fd)
                    inspected.add(status.st_ino)
        if inspected != self._inspected:
            self._inspected, self._ports = inspected, {flow.dport for flow in self._flows}

    def _inspect(self, fd: int) -> None:
        borrowed = socket.socket(fileno=fd)
        try:
            if borrowed.family in (socket.AF_INET, socket.AF_INET6):
                (src, sport, *_), (dst, dport, *_) = borrowed.getsockname(), borrowed.getpeername()
                self._flows[Flow(canonical_address(src), sport, canonical_address(dst), dport)] = (
                    None
                )
        finally:
            borrowed.detach()

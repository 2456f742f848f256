"""Retransmissions and slow flows, by polling sock_diag. The census finds shorter flows."""

import time
from collections.abc import Callable
from weakref import WeakKeyDictionary

from producers.agent.pacing import Paced
from producers.agent.sources.sighting import Sighting, Watcher
from producers.agent.watching.namespaces import Namespaces
from producers.kernel.namespace import Namespace
from producers.kernel.netlink.sockdiag import Connection

_CPU_SHARE = 0.01  # of a core: with many sockets, polls come further apart


class Retransmitters:
    """Compares one namespace's sockets with how they stood at the last look."""

    def __init__(self, namespace: Namespace) -> None:
        self._total = -1
        self._known: dict[int, tuple[int, int]] = {}
        self.look(namespace)  # what came before the agent is not news

    def look(self, namespace: Namespace) -> list[Sighting]:
        # One counter says whether the whole table is worth walking.
        total = namespace.totals.retransmitted()
        if total == self._total:
            return []
        before, self._known, self._total = self._known, {}, total
        sightings = []
        for now in namespace.sockets.connections():
            if now.retransmitted:
                self._known[now.cookie] = (now.retransmitted, now.retransmitted_bytes)
                segments, size = before.get(now.cookie, (0, 0))
                if now.retransmitted > segments:
                    # SYNs and FINs count among a socket's retransmissions, but have no bytes.
                    established = now.retransmitted_bytes > size or now.closing
                    sightings.append(Sighting(now.flow, now.retransmitted - segments, established))
        return sightings


class SockDiagSource:
    name = "sock_diag"
    INTERVAL = 0.3

    def __init__(self, namespaces: Namespaces) -> None:
        self._namespaces = namespaces
        self._tables = WeakKeyDictionary({each: Retransmitters(each) for each in namespaces})

    def start(self, watcher: Watcher) -> None:
        self._watcher = watcher
        self._poll = Paced(self.drain, self.INTERVAL, _CPU_SHARE)

    def drain(self) -> None:
        for namespace in self._namespaces:
            if namespace not in self._tables:
                self._tables[namespace] = Retransmitters(namespace)
            for sighting in self._tables[namespace].look(namespace):
                self._watcher.on_sighting(sighting)

    def stop(self) -> None:
        self._poll.cancel()
        self.drain()


class SlowFlows:
    """Finds the flows whose smoothed RTT is over `threshold` seconds, slowest first."""

    INTERVAL = 1.0

    def __init__(self, namespaces: Namespaces, threshold: float) -> None:
        self._namespaces, self._threshold = namespaces, threshold

    def start(self, on_slow: Callable[[Connection], None]) -> None:
        self._on_slow = on_slow
        self._last_look = time.monotonic()
        self._poll = Paced(self._look, self.INTERVAL, _CPU_SHARE)

    def stop(self) -> None:
        self._poll.cancel()

    def _look(self) -> None:
        now = time.monotonic()
        elapsed, self._last_look = now - self._last_look, now
        # An idle connection keeps its last RTT for ever, so only one that is in use counts.
        slow = [
            connection
            for namespace in self._namespaces
            for connection in namespace.sockets.connections()
            if connection.rtt > self._threshold
            and connection.segments
            and connection.idle <= elapsed + connection.rtt
        ]
        for connection in sorted(slow, key=lambda connection: -connection.rtt):
            self._on_slow(connection)

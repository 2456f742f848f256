"""Keeps the headers of the host's recent packets, while there are flows that need them."""

import asyncio
import logging
import time

from dropvote.events import Flow
from producers.agent.tracing.forecast import standing_doubts
from producers.kernel.namespace import Namespace
from producers.packets.history import History, read_history
from producers.packets.ring import SLOTS, Ring

log = logging.getLogger(__name__)

_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.01, 2.0  # seconds between making room
_FRAMES_A_PAUSE = SLOTS // 8  # so that traffic may grow fourfold within one
_EASING = 1.25  # the most that a pause grows by, since a lull may lie between bursts
_LINGER = 600.0  # seconds for which it goes on after a flow last needed it


class Capture:
    """The kernel copies each outgoing packet's header while it is on, so most hosts leave it off.

    Make it in an event loop.
    """

    def __init__(self, host: Namespace, allowed: bool, labels: bool) -> None:
        self._host, self._allowed, self._labels = host, allowed, labels
        self._ring: Ring | None = None
        self._ports: list[int] = []
        self._timer: asyncio.TimerHandle | None = None
        self._needed = self._looked = 0.0
        self._arrived = 0
        host.resources.callback(self._stop)
        self._survey()

    @property
    def is_on(self) -> bool:
        return self._ring is not None

    def want(self, reason: str) -> None:
        """Turn it on, or keep it on."""
        self._needed = time.monotonic()
        if self._ring or not self._allowed:
            return
        try:
            self._ports = self._host.interfaces.links.ports
            self._ring = Ring(self._ports)
        except OSError as error:
            self._allowed = False
            log.warning("cannot capture headers (%s), which %s needs", error.strerror, reason)
            return
        log.info("capturing the headers of outgoing packets, for %s", reason)
        self._looked = time.monotonic()
        self._timer = asyncio.get_running_loop().call_later(_SHORTEST_PAUSE, self._tick)

    def history(self, flow: Flow, epoch: float) -> History | None:
        """Give None if the flow sent no data in two epochs. Raises UnknownTunnel."""
        if self._ring is None:
            return None
        self._arrived += self._ring.make_room()
        return read_history(self._ring, flow, self._labels, time.time(), epoch)

    def _survey(self) -> None:
        """A short flow is over before its retransmission is read, so this cannot wait for one."""
        if doubts := standing_doubts(self._host):
            self.want(" and ".join(sorted(doubts)))

    def _tick(self) -> None:
        now, ring = time.monotonic(), self._ring
        if now - self._needed > _LINGER:
            self._survey()
        if ring is None or now - self._needed > _LINGER:
            self._stop()
            return
        self._arrived += ring.make_room()
        elapsed = now - self._looked
        pause = min(elapsed * min(_FRAMES_A_PAUSE / max(self._arrived, 1), _EASING), _LONGEST_PAUSE)
        self._arrived, self._looked = 0, now
        self._timer = asyncio.get_running_loop().call_later(max(pause, _SHORTEST_PAUSE), self._tick)
        if (ports := self._host.interfaces.links.ports) != self._ports:
            ring.listen_on(ports)
            self._ports = ports

    def _stop(self) -> None:
        if self._timer:
            self._timer.cancel()
        if self._ring:
            self._ring.close()
        self._ring = self._timer = None

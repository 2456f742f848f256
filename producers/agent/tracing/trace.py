"""One trace: which TTLs to probe next, and the path that the replies add up to. No I/O."""

from collections import Counter

from dropvote.events import Flow, Hops
from producers.packets.probes import MAX_TTL
from producers.packets.replies import Reply

MAX_PROBES = 15  # of a trace, second tries included
_FIRST_WAVE = 7  # the five switches of a three-tier Clos, and the look-ahead
_LOOK_AHEAD = 2  # past the last router that answered, so that a silent one does not end the trace
_STRIDE = 4  # more TTLs, when a path is longer than that
_TRIES_AT_THE_END = 2
# Unnumbered routers' stand-ins (RFC 7600 has 192.0.0.8). They name no device.
_NAMELESS = frozenset({"0.0.0.0", "127.0.0.1", "192.0.0.8", "::", "::1"})


class Trace:
    """`expected` is the length of the longest earlier trace to this destination.

    A container's flow goes `through_host`, which takes a TTL but is no hop, and is not asked.
    """

    def __init__(self, flow: Flow, expected: int | None = None, through_host: bool = False) -> None:
        self.flow = flow  # as sent, until a reply shows that a NAT on the way changed it
        self._sent_as = flow
        self._expected = expected
        self._first = 1 + through_host
        self._routers: dict[int, str] = {}
        self._reach = self._first - 1
        self._left = MAX_PROBES
        self._tries_past: Counter[int] = Counter()

    @property
    def length(self) -> int:
        return max(self._routers, default=self._first - 1)

    def first_wave(self) -> list[int]:
        return self._go_further(max(_FIRST_WAVE, (self._expected or 0) + _LOOK_AHEAD - self._reach))

    def next_wave(self) -> list[int]:
        """Give the TTLs worth a probe after a wait: none when the trace is done.

        The destination never answers, so silence after the last router may be the normal end, a
        lost probe or a black hole. It is believed at once only if earlier paths agree.
        """
        if self.length + _LOOK_AHEAD > self._reach and (further := self._go_further(_STRIDE)):
            return further
        last = max(self.length, self._expected or 0)
        ttls = [ttl for ttl in range(self._first, last + 1) if ttl not in self._routers]
        if last != self._expected and self._tries_past[last] < _TRIES_AT_THE_END:
            self._tries_past[last] += 1
            ttls.append(last + 1)
        return self._afford([ttl for ttl in ttls if ttl <= self._reach])

    def hear(self, reply: Reply) -> bool:
        """Take a reply that quotes this trace's sequence number, if it fits a probe that went."""
        ttl, quoted, sent = reply.probe.sequence & MAX_TTL, reply.probe.flow, self._sent_as
        # A NAT on the way may leave one end of the quoted probe translated.
        same_flow = quoted[:2] == sent[:2] or quoted[2:] == sent[2:]
        if not self._first <= ttl <= self._reach or not same_flow:
            return False
        self._routers.setdefault(ttl, reply.router)
        if quoted != sent:
            self.flow = quoted
        return True

    def hops(self, vip: str | None = None) -> Hops:
        # A router that borrows the destination's address is a hop, but not that device.
        borrowed = _NAMELESS | {self.flow.dst, self._sent_as.dst, vip}
        routers = (self._routers.get(ttl) for ttl in range(self._first, self.length + 1))
        hops = [None if router in borrowed else router for router in routers]
        while hops and hops[-1] is None:
            hops.pop()
        return tuple(hops)

    def _go_further(self, count: int) -> list[int]:
        ttls = self._afford(list(range(self._reach + 1, min(self._reach + count, MAX_TTL) + 1)))
        self._reach += len(ttls)
        return ttls

    def _afford(self, ttls: list[int]) -> list[int]:
        ttls = ttls[: self._left]
        self._left -= len(ttls)
        return ttls

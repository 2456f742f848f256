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


def quotes(reply: Reply, sent: Flow) -> bool:
    """A NAT on the way may leave one end of the quoted probe translated."""
    quoted = reply.probe.flow
    return quoted[:2] == sent[:2] or quoted[2:] == sent[2:]


class Trace:
    """`expected` is the last TTL of the longest earlier trace to this destination.

    A container's flow goes `through_host`, which takes a TTL but is no hop, and is not asked.
    Its probes are known by their TTLs.
    """

    def __init__(self, flow: Flow, expected: int | None = None, through_host: bool = False) -> None:
        self.flow = flow  # as sent, until a reply shows that a NAT on the way changed it
        self.first = 1 + through_host  # the first hop's TTL
        self.routers: dict[int, str] = {}  # that answered, by TTL
        self._sent_as = flow
        self._expected = expected
        self._reach = self.first - 1
        self._left = MAX_PROBES
        self._tries_past: Counter[int] = Counter()
        self._believed: set[int] = set()
        self._first_hop: str | None = None
        self._asks_first = self._stalled = True

    def assume_first_hop(self, router: str, ask: bool, stalled: bool) -> None:
        """Let a known router stand for a silent first hop, if the flow is seen to get past it.

        Unless it is to `ask`, the first wave leaves that hop out.
        """
        self._first_hop, self._asks_first, self._stalled = router, ask, stalled

    @property
    def length(self) -> int:
        """The last hop's TTL."""
        return max(self._path(), default=self.first - 1)

    @property
    def stops_short(self) -> bool:
        return self.length < (self._expected or 0)

    @property
    def loops(self) -> bool:
        """Whether it ends at a router that it had left. Some answer twice in a row, harmlessly."""
        routers = [self.routers[ttl] for ttl in sorted(self.routers)]
        return len(set(routers[routers.index(routers[-1]) :])) > 1 if routers else False

    @property
    def rationed(self) -> bool:
        """Whether the silence after the last hop may be a limit on replies."""
        return any(ttl > self.length for ttl in self.doubts())

    def probe(self, tag: int) -> tuple[int, int]:
        """Give a probe's TTL, and its size, which is 0 for a bare one."""
        return tag, 0

    def first_wave(self) -> list[int]:
        count = max(_FIRST_WAVE, (self._expected or 0) + _LOOK_AHEAD - self._reach)
        skipped = not self._asks_first
        self._left += skipped
        return self._go_further(count)[skipped:]

    def next_wave(self) -> list[int]:
        """Give the TTLs worth a probe after a wait: none when the trace is done.

        The destination never answers, so silence after the last router may be the normal end, a
        lost probe or a black hole. It is believed at once only if earlier paths agree.
        """
        if self.length + _LOOK_AHEAD > self._reach and (further := self._go_further(_STRIDE)):
            return further
        last, path = max(self.length, self._expected or 0), self._path()
        ttls = {ttl for ttl in range(self.first, last + 1) if ttl not in path}
        if last != self._expected and self._tries_past[last] < _TRIES_AT_THE_END:
            self._tries_past[last] += 1
            ttls.add(last + 1)
        return self._afford(sorted(ttl for ttl in ttls.union(self.doubts()) if ttl <= self._reach))

    def believe(self, tag: int) -> None:
        """Note that a probe went when any router would have had a reply left for it."""
        self._believed.add(tag)

    def doubts(self) -> list[int]:
        """Give the TTLs that matter and may be silent only for want of replies."""
        length, path = self.length, self._path()
        last = min(length + _LOOK_AHEAD, self._reach)
        if self._expected and length <= self._expected:
            last = min(last, self._expected)
        silent = (ttl for ttl in range(self.first, last + 1) if ttl not in path)
        return [ttl for ttl in silent if ttl not in self._believed]

    def hear(self, reply: Reply) -> bool:
        """Take a reply that quotes this trace's sequence number, if it fits a probe that went."""
        ttl = reply.probe.sequence & MAX_TTL
        if not self.first <= ttl <= self._reach or not quotes(reply, self._sent_as):
            return False
        self.routers.setdefault(ttl, reply.router)
        if reply.probe.flow != self._sent_as:
            self.flow = reply.probe.flow
        return True

    def hops(self, vip: str | None = None) -> Hops:
        # A router that borrows the destination's address is a hop, but not that device.
        borrowed = _NAMELESS | {self.flow.dst, self._sent_as.dst, vip}
        routers = map(self._path().get, range(self.first, self.length + 1))
        hops = [None if router in borrowed else router for router in routers]
        while hops and hops[-1] is None:
            hops.pop()
        return tuple(hops)

    def _path(self) -> dict[int, str]:
        if self.first in self.routers:
            return self.routers
        # Within a rack there is no later hop to answer, but the flow's own data gets through.
        passed = self.routers or (self._expected == self.first and not self._stalled)
        if self._first_hop and passed:
            return {self.first: self._first_hop} | self.routers
        return self.routers

    def _go_further(self, count: int) -> list[int]:
        ttls = self._afford(list(range(self._reach + 1, min(self._reach + count, MAX_TTL) + 1)))
        self._reach += len(ttls)
        return ttls

    def _afford(self, ttls: list[int]) -> list[int]:
        ttls = ttls[: self._left]
        self._left -= len(ttls)
        return ttls

"""How far along a known path packets of a stalled flow's own size get. No I/O.

A large probe to the last hop comes first. If that goes unanswered, the other hops get one each.
The first hop that stays silent then gets large probes and smaller ones back to back. An answer to
a smaller one shows that it had a reply left, so the large ones never arrived.
"""

from typing import NamedTuple

from dropvote.events import Flow
from producers.agent.tracing.trace import MAX_PROBES, quotes
from producers.packets.probes import MAX_TTL
from producers.packets.replies import Reply

SMALL = 576  # bytes, which every link carries
_USUAL_MTUS = (9000, 1500, 1450, 1400, 1280, 1000)


class Sized(NamedTuple):
    """The fields of the same names in a Path."""

    probe_size: int
    sized_hops: int
    passing_size: int | None


class Sizing:
    """`ttls` are those of the path's hops that answer, and `first` is the first hop's.

    Sizes are on the wire, where a probe with no data has `bare` bytes. Its probes are known by
    their numbers, from 1.
    """

    def __init__(self, flow: Flow, ttls: list[int], first: int, size: int, bare: int) -> None:
        self.first = first
        self._flow, self._ttls, self._size = flow, ttls, size
        self._smaller = [*(mtu for mtu in _USUAL_MTUS if mtu < size), bare]
        self._probes: list[tuple[int, int]] = []
        self._wave: list[int] = []
        self._answered: list[tuple[int, int]] = []
        self._believed: set[int] = set()
        self._rounds = 0  # with smaller probes
        self._swept = False

    def result(self) -> Sized | None:
        """Give None while it is not sure."""
        passing = [size for ttl, size in self._answered if ttl > self._reached]
        if self._reached < self._ttls[-1] and not passing:
            return None
        return Sized(self._size, self._reached - self.first + 1, max(passing, default=None))

    def probe(self, tag: int) -> tuple[int, int]:
        return self._probes[tag - 1]

    def first_wave(self) -> list[int]:
        return self._send([(self._ttls[-1], self._size)])

    def next_wave(self) -> list[int]:
        if self.result():
            return []
        if self.doubts():
            return self._send([self.probe(tag) for tag in self.doubts()])
        if not self._swept:
            self._swept = True
            # The first hop has fewest replies to spare, and is asked only if no other answers.
            if between := self._ttls[1:-1]:
                return self._send([(ttl, self._size) for ttl in between])
        ttl = next(ttl for ttl in self._ttls if ttl > self._reached)
        # Twice at first, so that a lossy link seldom passes for a narrow one.
        sizes = [self._size] * (1 if self._rounds else 2)
        sizes += self._smaller[2 * self._rounds :][:2] or self._smaller[-1:]
        self._rounds += 1
        return self._send([(ttl, size) for size in sizes])

    def believe(self, tag: int) -> None:
        self._believed.add(tag)

    def doubts(self) -> list[int]:
        """Give the last wave's probes that may be unanswered only for want of replies."""
        unsure = (tag for tag in self._wave if tag not in self._believed)
        return [] if self.result() else [t for t in unsure if self.probe(t)[0] > self._reached]

    def hear(self, reply: Reply) -> bool:
        tag = reply.probe.sequence & MAX_TTL
        if not 0 < tag <= len(self._probes) or not quotes(reply, self._flow):
            return False
        self._answered.append(self.probe(tag))
        if self.probe(tag)[1] == self._size:
            self._rounds = 0  # the search moves on to a further hop
        return True

    @property
    def _reached(self) -> int:
        large = (ttl for ttl, size in self._answered if size == self._size)
        return max(large, default=self.first - 1)

    def _send(self, probes: list[tuple[int, int]]) -> list[int]:
        before = len(self._probes)
        self._probes = (self._probes + probes)[:MAX_PROBES]
        self._wave = list(range(before + 1, len(self._probes) + 1))
        return self._wave

"""All that a trouble can do: drop some of the packets that try to cross some links, for a time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from dropvote.simulator.connections import Packets
from dropvote.simulator.fabric import Mask, Numbers, Rates

PASSES = 6  # the place on its route at which a packet is dropped, if it is not


@dataclass(frozen=True, eq=False)
class Rule:
    """Times are seconds since the first epoch began."""

    links: Mask  # with a last place for NO_LINK
    picks: Callable[[Packets], Mask] | None = None  # by their headers; None is all
    rate: float = 1.0
    mtu: int | None = None  # only larger packets are dropped
    only_syns: bool = False
    forwarded: bool = False  # only what a switch forwards is dropped, and not its own replies
    dead_end: bool = False  # whoever is past those links has stopped, and sends nothing
    inside: bool = False  # the host on those links does it, and counts it
    damages: bool = False  # a NIC past those links counts the frames as errors
    unreachable: bool = False  # the switch says so, once it has given up on ARP
    loop: tuple[int, int] | None = None  # the packets go round between these switches
    queue: float = 0.0  # the drops are those of a standing queue of so many seconds
    forged: bool = False  # nothing is dropped, but an agent reports as if it were
    start: float = 0.0
    end: float = math.inf
    period: float | None = None
    pulse: float = 0.0

    @property
    def total(self) -> bool:
        """Tell whether the flows that it picks on stall."""
        return self.rate == 1 and not self.only_syns

    def place(self, packets: Packets) -> Numbers:
        """Give the place on each route at which it would drop the packet, or PASSES."""
        crossed = self.links[packets.routes]
        rows = np.flatnonzero(crossed.any(axis=1) & (packets.large | (self.mtu is None)))
        if self.picks:
            rows = rows[self.picks(packets.rows(rows))]
        places = np.full(len(crossed), PASSES)
        places[rows] = crossed[rows].argmax(axis=1)
        return places

    def hits(self, packets: Packets) -> Mask:
        return self.place(packets) < PASSES

    def spans(self, first: float, last: float) -> Iterator[tuple[float, float]]:
        """Yield the whole of each stretch of time in which it acts, of those between two times."""
        if self.period is None:
            if self.start < last and first < self.end:
                yield self.start, self.end
            return
        number = max(0, math.floor((first - self.start - self.pulse) / self.period) + 1)
        while (start := self.start + number * self.period) < min(last, self.end):
            yield start, start + self.pulse
            number += 1

    def acts(self, times: Rates) -> Mask:
        within = (self.start <= times) & (times < self.end)
        if self.period is None:
            return within
        return within & ((times - self.start) % self.period < self.pulse)

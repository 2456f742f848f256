"""Traces with no topology to resolve them against. Addresses stand as names."""

import numpy as np

from dropvote.analysis.paths.fabric import link_keys
from dropvote.analysis.paths.routes import UnknownHop, Walks
from dropvote.arrays import NONE, Ints, Mask, distinct, find, in_use, spans
from dropvote.evidence import Table

_TRANSIT_SIGHTINGS = 3  # traces that go on past an address before it is taken to have no hosts
_MANY_ENDINGS = 8  # with this many traces ending there, one that goes on is enough


def _routers(flows: Table, traced: Ints) -> tuple[Ints, Ints]:
    """Give the traces' hops without the destination's address, and how many each has.

    At the end of a longer trace that is the destination itself. Anywhere else a router borrowed
    it, as some first hops do, and is as good as silent.
    """
    lengths = flows.hop_lengths[traced]
    own = flows.hops == np.repeat(flows.destination[traced], lengths)
    lasts = np.cumsum(lengths) - 1
    arrived = (lengths > 1) & np.append(own, False)[lasts]
    return np.delete(np.where(own, NONE, flows.hops), lasts[arrived]), lengths - arrived


class Traces:
    """An epoch's traces, with every address numbered in order."""

    def __init__(self, flows: Table) -> None:
        traced = np.flatnonzero(flows.hop_count != NONE)
        hops, self._lengths = _routers(flows, traced)
        used, numbers = in_use(np.concatenate([flows.src[traced], flows.destination[traced], hops]))
        self.addresses: list[str] = flows.addressed(used)
        self._senders, self._receivers, self._hops = np.split(
            numbers, [len(traced), 2 * len(traced)]
        )
        self._starts = np.cumsum(self._lengths) - self._lengths
        padded = np.append(self._hops, NONE)
        self._firsts = padded[np.where(self._lengths > 0, self._starts, NONE)]
        self._lasts = padded[np.where(self._lengths > 0, self._starts + self._lengths - 1, NONE)]

    def stopped_short(self) -> Mask:
        """Mark the traces whose last hop, as others show, is not the destination's own switch.

        The destination never answers a probe, so a trace alone cannot tell.
        """
        trace = np.repeat(np.arange(len(self._lengths)), self._lengths)
        passed = (self._hops != self._lasts[trace]) & (self._hops != NONE)
        on_the_way = distinct(link_keys(self._hops[passed], self._receivers[trace[passed]]))
        passing, ending = self._sightings(self._hops[passed]), self._sightings(self._lasts)
        transit = passing >= np.where(ending >= _MANY_ENDINGS, 1, _TRANSIT_SIGHTINGS)
        transit[self._firsts] = False
        short: Mask = find(on_the_way, link_keys(self._lasts, self._receivers)) != NONE
        short |= transit[self._lasts] | (self._lasts == NONE)
        return short

    def walks(self, flows: Ints) -> tuple[list[UnknownHop], Walks]:
        """Give the paths. An unknown hop follows an address where most traces end short."""
        short = self.stopped_short()
        ending, reaching = self._sightings(self._lasts[short]), self._sightings(self._hops)
        dead_ends = np.flatnonzero(2 * ending > reaching)
        beyond = np.full(len(ending), NONE)
        beyond[dead_ends] = len(self.addresses) + np.arange(len(dead_ends))

        lengths = self._lengths + 2 + short
        starts = np.cumsum(lengths) - lengths
        nodes = np.empty(lengths.sum(), np.int64)
        nodes[starts], nodes[starts + lengths - 1] = self._senders, self._receivers
        nodes[spans(starts + 1, self._lengths)] = self._hops
        nodes[(starts + lengths - 2)[short]] = beyond[self._lasts[short]]
        nothing: frozenset[int] = frozenset()
        unknown_hops = [
            UnknownHop(name, nothing) for name in [*self.addresses, *[None] * len(dead_ends)]
        ]
        return unknown_hops, Walks(nodes, flows, starts, lengths, self._lengths + ~short)

    def _sightings(self, hops: Ints) -> Ints:
        """Count each address. One more place, at the end, answers for NONE with a zero."""
        return np.bincount(hops[hops != NONE], minlength=len(self.addresses) + 1)

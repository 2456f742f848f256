"""From the addresses in traces to paths of devices. No link is invented across a gap."""

from collections.abc import Sequence
from functools import cached_property
from itertools import chain

import numpy as np

from dropvote.analysis.arrays import NONE, Ints, Mask, look_up, spans
from dropvote.analysis.paths.fabric import FabricArrays
from dropvote.analysis.paths.gaps import Gaps
from dropvote.analysis.paths.routes import Routes, UnknownHop, Walks
from dropvote.analysis.paths.unmapped import Traces, routers
from dropvote.evidence import FlowEvidence

_NOTHING: frozenset[int] = frozenset()

Walk = tuple[int, list[int], int]  # flow, nodes, the place of the last that answered


def resolve(flows: Sequence[FlowEvidence], fabric: FabricArrays, gaps: Gaps) -> Routes:
    """Resolve every trace: the flawless ones all at once, and the rest one by one."""
    hops = [flow.hops for flow in flows if flow.hops is not None]
    traced, numbers = flows, np.arange(len(flows))
    if len(hops) < len(flows):
        numbers = np.flatnonzero([flow.hops is not None for flow in flows])
        traced = [flows[number] for number in numbers.tolist()]
    if not fabric.size:
        unknown_hops, walks = Traces(traced).walks(numbers)
        return Routes(flows, fabric, unknown_hops, walks, _pack([], numbers), walks.nodes)

    lengths = np.fromiter(map(len, hops), np.int64) + 2
    starts = np.cumsum(lengths) - lengths
    ends = starts + lengths - 1

    nodes = np.empty(lengths.sum(), np.int64)
    nodes[starts] = _sources(traced, fabric)
    switches = look_up(fabric.switch_at, chain.from_iterable(hops))
    nodes[spans(starts + 1, lengths - 2)] = switches
    nodes[ends] = look_up(fabric.device_at, [flow.destination for flow in traced])
    uncabled = np.append(fabric.links(nodes[:-1], nodes[1:]) == NONE, False)[: len(nodes)]
    uncabled[ends] = False
    flawed = np.logical_or.reduceat(uncabled, starts)

    mender = _Mender(traced, fabric, gaps)
    listed = nodes.tolist() if flawed.any() else []
    rows = np.column_stack([np.flatnonzero(flawed), starts[flawed], ends[flawed]]).tolist()
    mended = [(row, *mender.mend(row, listed[start : end + 1])) for row, start, end in rows]
    extra = _pack(mended, numbers)
    answered = lengths - 1
    starts[flawed] = extra.starts + len(nodes)
    lengths[flawed], answered[flawed] = extra.lengths, extra.answered
    walks = Walks(np.concatenate([nodes, extra.nodes]), numbers, starts, lengths, answered)

    detours = [
        (row, mender.detour(walks.nodes[starts[row] : starts[row] + lengths[row]].tolist()), 0)
        for row, flow in enumerate(traced)
        if flow.uncertain
    ]
    return Routes(flows, fabric, mender.unknown_hops, walks, _pack(detours, numbers), switches)


def _sources(traced: Sequence[FlowEvidence], fabric: FabricArrays) -> Ints:
    """Find each sender by its address or, as for a container, by the name of its agent's host."""
    sources = look_up(fabric.device_at, [flow.flow.src for flow in traced])
    unknown = np.flatnonzero(sources == NONE)
    agents = [traced[row].host for row in unknown.tolist()]
    sources[unknown] = look_up({name: fabric.host_number(name) for name in set(agents)}, agents)
    return sources


def _pack(walks: list[Walk], numbers: Ints) -> Walks:
    lengths = np.fromiter((len(nodes) for _, nodes, _ in walks), np.int64)
    return Walks(
        np.fromiter(chain.from_iterable(nodes for _, nodes, _ in walks), np.int64),
        numbers[np.fromiter((row for row, _, _ in walks), np.int64)],
        np.cumsum(lengths) - lengths,
        lengths,
        np.fromiter((answered for _, _, answered in walks), np.int64),
    )


class _Mender:
    """Resolves one epoch's traces that have a silent hop, an unknown address or an early end."""

    def __init__(self, traced: Sequence[FlowEvidence], fabric: FabricArrays, gaps: Gaps) -> None:
        self._traced, self._fabric, self._gaps = traced, fabric, gaps
        self.unknown_hops: list[UnknownHop] = []
        self._numbers: dict[str | frozenset[int], int] = {}

    def mend(self, row: int, nodes: list[int]) -> tuple[list[int], int]:
        """Take a trace's nodes, NONE where no one device has the address, and give its walk."""
        fabric, flow = self._fabric, self._traced[row]
        hops = routers(flow)
        destination = nodes.pop()
        walk = [self._named(flow.flow.src) if nodes[0] == NONE else nodes[0]]
        gap: list[str | None] = []
        for address, node in zip(hops, nodes[1:], strict=False):
            if node == NONE:
                gap.append(address)
                continue
            if gap:
                walk += self._fill(walk[-1], gap, node)
                gap = []
            elif walk[-1] < fabric.size and node not in self._gaps.around(walk[-1]):
                if node == walk[-1]:
                    continue  # one switch answered for two TTLs
                walk.append(NONE)
            walk.append(node)
        answered = len(walk) + len(gap) - 1
        walk += self._rest(walk[-1], gap, destination, row)
        walk.append(self._named(flow.destination) if destination == NONE else destination)
        return walk, answered + (answered == len(walk) - 2)

    def detour(self, walk: list[int]) -> list[int]:
        """Give every way of the same length between a walk's first and last switch."""
        if len(walk) < 5 or not all(0 <= walk[at] < self._fabric.size for at in (1, -2)):
            return walk[:1]
        return [walk[1], *self._fill(walk[1], [None] * (len(walk) - 4), walk[-2]), walk[-2]]

    def _fill(self, before: int, gap: list[str | None], after: int) -> list[int]:
        fits = None
        if before < self._fabric.size:
            around = self._gaps.around
            fits = self._gaps.fit(around(before), self._allowed(gap), around(after))
        return list(map(self._node, gap, fits or [_NOTHING] * len(gap)))

    def _rest(self, before: int, gap: list[str | None], destination: int, row: int) -> list[int]:
        """Give the nodes between the last known device and the destination."""
        fabric, around = self._fabric, self._gaps.around
        if destination != NONE and before < fabric.size:
            if not gap and before in around(destination):
                return []
            if fits := self._gaps.fit_rest(around(before), self._allowed(gap), around(destination)):
                return list(map(self._node, gap + [None] * (len(fits) - len(gap)), fits))
        nodes = [self._node(address, _NOTHING) for address in gap]
        if gap:
            arrived = nodes[-1] != NONE and not self._stopped_short[row]
        elif destination != NONE or before >= fabric.size:
            arrived = False
        else:  # a rack's switch may well have a host that the topology lacks
            arrived = fabric.tiers[before] == 1 and not self._stopped_short[row]
        return nodes if arrived else [*nodes, NONE]

    def _allowed(self, gap: list[str | None]) -> tuple[frozenset[int] | None, ...]:
        shared = self._fabric.switches_at
        return tuple([shared.get(address) if address else None for address in gap])

    def _node(self, address: str | None, fits: frozenset[int]) -> int:
        if len(fits) == 1:
            return next(iter(fits))
        fabric = self._fabric
        if address is None or address in fabric.switches_at or address in fabric.device_at:
            return self._unknown_hop(fits, None, fits) if fits else NONE
        return self._unknown_hop(address, address, fits)

    def _named(self, address: str) -> int:
        return self._unknown_hop(address, address, _NOTHING)

    def _unknown_hop(
        self, key: str | frozenset[int], address: str | None, fits: frozenset[int]
    ) -> int:
        number = self._numbers.get(key)
        if number is None:
            number = self._numbers[key] = self._fabric.size + len(self.unknown_hops)
            self.unknown_hops.append(UnknownHop(address, fits))
        return number

    @cached_property
    def _stopped_short(self) -> Mask:
        return Traces(self._traced).stopped_short()

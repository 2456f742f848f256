"""From the addresses in traces to paths of devices. No link is invented across a gap."""

from collections.abc import Sequence
from itertools import chain

import numpy as np

from dropvote.analysis.paths.answers import Answers
from dropvote.analysis.paths.fabric import FabricArrays
from dropvote.analysis.paths.gaps import NOTHING, Gaps
from dropvote.analysis.paths.repair import Repair
from dropvote.analysis.paths.routes import Routes, UnknownHops, Walks
from dropvote.analysis.paths.unmapped import Traces
from dropvote.arrays import NONE, Ints, distinct, look_up, spans
from dropvote.evidence import FlowEvidence


def resolve(flows: Sequence[FlowEvidence], fabric: FabricArrays, gaps: Gaps) -> Routes:
    """Resolve every trace. One whose hops are all known and cabled needs only a look-up."""
    hops = [flow.hops for flow in flows if flow.hops is not None]
    traced, numbers = flows, np.arange(len(flows))
    if len(hops) < len(flows):
        numbers = np.flatnonzero([flow.hops is not None for flow in flows])
        traced = [flows[number] for number in numbers.tolist()]
    unfit = np.zeros(len(flows), bool)
    if not fabric.size:
        unknown_hops, walks = Traces(traced).walks(numbers)
        return Routes(flows, fabric, unknown_hops, walks, _pack([], []), walks.nodes, unfit)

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

    unknown, answered = UnknownHops(fabric.size), lengths - 1
    if len(rows := np.flatnonzero(flawed)):
        untidy = [traced[row] for row in rows.tolist()]
        answers = Answers(
            untidy, nodes[spans(starts[rows], lengths[rows])], lengths[rows], fabric, gaps
        )
        repair = Repair(answers, fabric, gaps, lambda: Traces(traced).stopped_short()[rows])
        heard = switches[np.repeat(~flawed, lengths - 2)]
        repaired, switches = repair.walks(numbers[rows], unknown, heard)
        unfit[numbers[rows]] = repair.unfit()
        if max(map(len, hops)) < 2:
            _pass_tunnels(repaired, untidy)
        starts[rows] = repaired.starts + len(nodes)
        lengths[rows], answered[rows] = repaired.lengths, repaired.answered
        nodes = np.concatenate([nodes, repaired.nodes])
    walks = Walks(nodes, numbers, starts, lengths, answered)

    uncertain = [row for row, flow in enumerate(traced) if flow.uncertain]
    detours = [
        _detour(nodes[starts[row] : starts[row] + lengths[row]].tolist(), fabric, gaps, unknown)
        for row in uncertain
    ]
    others = _pack(detours, numbers[uncertain].tolist())
    return Routes(flows, fabric, unknown.hops, walks, others, switches, unfit)


def _sources(traced: Sequence[FlowEvidence], fabric: FabricArrays) -> Ints:
    """Find each sender by its address or, as for a container, by the name of its agent's host."""
    sources = look_up(fabric.device_at, [flow.flow.src for flow in traced])
    unknown = np.flatnonzero(sources == NONE)
    agents = [traced[row].host for row in unknown.tolist()]
    sources[unknown] = look_up({name: fabric.host_number(name) for name in set(agents)}, agents)
    return sources


def _pass_tunnels(walks: Walks, flows: Sequence[FlowEvidence]) -> None:
    """Take traces as whole where none gets past its first hop, from any rack, and yet data does.

    The rest of the way is then bridged, as when only the sender's leaf routes into a tunnel.
    """
    short = np.flatnonzero((walks.answered <= 1) & (walks.lengths > 4)).tolist()
    racks = distinct(walks.nodes[walks.starts[short] + 1])
    delivering = sum((flows[row].segments or 0) > 2 * flows[row].retransmitted for row in short)
    if len(racks) > 1 and 2 * delivering > len(short):
        walks.answered[short] = walks.lengths[short] - 1


def _detour(walk: list[int], fabric: FabricArrays, gaps: Gaps, unknown: UnknownHops) -> list[int]:
    """Give every way of the same length between a walk's first and last switch."""
    if len(walk) < 5 or not all(0 <= walk[at] < fabric.size for at in (1, -2)):
        return walk[:1]
    between = len(walk) - 4
    fits = gaps.fit(gaps.around(walk[1]), (None,) * between, gaps.around(walk[-2]))
    return [walk[1], *map(unknown.unnamed, fits or [NOTHING] * between), walk[-2]]


def _pack(walks: list[list[int]], flows: list[int]) -> Walks:
    lengths = np.fromiter(map(len, walks), np.int64)
    nodes = np.fromiter(chain.from_iterable(walks), np.int64)
    starts = np.cumsum(lengths) - lengths
    return Walks(nodes, np.array(flows, np.int64), starts, lengths, np.zeros_like(lengths))

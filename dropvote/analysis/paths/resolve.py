"""From the addresses in traces to paths of devices. No link is invented across a gap."""

from itertools import chain

import numpy as np

from dropvote.analysis.paths.answers import Answers
from dropvote.analysis.paths.fabric import FabricArrays
from dropvote.analysis.paths.gaps import NOTHING, Gaps
from dropvote.analysis.paths.lookup import devices, owners
from dropvote.analysis.paths.repair import Repair
from dropvote.analysis.paths.routes import Routes, UnknownHops, Walks
from dropvote.analysis.paths.unmapped import Traces
from dropvote.arrays import NONE, distinct, spans
from dropvote.evidence import Table


def resolve(flows: Table, fabric: FabricArrays, gaps: Gaps) -> Routes:
    """Complete the paths of flows that lookup.py has given `links`. Most need no more."""
    numbers = np.flatnonzero(flows.hop_count != NONE)
    unfit = np.zeros(len(flows), bool)
    if not fabric.size:
        unknown_hops, walks = Traces(flows).walks(numbers)
        return Routes(flows, fabric, unknown_hops, walks, _pack([], []), walks.nodes, unfit)

    nodes, starts, lengths = devices(flows, fabric)
    unknown, answered = UnknownHops(fabric.size), lengths - 1
    heard = np.delete(nodes, np.append(starts, starts + answered))
    if len(flawed := distinct(owners(flows, np.flatnonzero(flows.links == NONE)))):
        rows, untidy = np.searchsorted(numbers, flawed), flows.take(flawed)
        answers = Answers(
            untidy, nodes[spans(starts[rows], lengths[rows])], lengths[rows], fabric, gaps
        )
        repair = Repair(answers, fabric, gaps, lambda: Traces(flows).stopped_short()[rows])
        heard = np.delete(heard, spans(flows.hop_starts[flawed], untidy.hop_lengths))
        repaired, heard = repair.walks(flawed, unknown, heard)
        unfit[flawed] = repair.unfit()
        if flows.hop_count.max() < 2:
            _pass_tunnels(repaired, untidy)
        starts[rows] = repaired.starts + len(nodes)
        lengths[rows], answered[rows] = repaired.lengths, repaired.answered
        nodes = np.concatenate([nodes, repaired.nodes])
    walks = Walks(nodes, numbers, starts, lengths, answered)

    uncertain = np.flatnonzero(flows.uncertain[numbers])
    detours = [
        _detour(nodes[starts[row] : starts[row] + lengths[row]].tolist(), fabric, gaps, unknown)
        for row in uncertain.tolist()
    ]
    others = _pack(detours, numbers[uncertain].tolist())
    return Routes(flows, fabric, unknown.hops, walks, others, heard, unfit)


def _pass_tunnels(walks: Walks, flows: Table) -> None:
    """Take traces as whole where none gets past its first hop, from any rack, and yet data does.

    The rest of the way is then bridged, as when only the sender's leaf routes into a tunnel.
    """
    short = np.flatnonzero((walks.answered <= 1) & (walks.lengths > 4))
    racks = distinct(walks.nodes[walks.starts[short] + 1])
    delivering = flows.segments[short] > 2 * flows.count[short]
    if len(racks) > 1 and 2 * delivering.sum() > len(short):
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

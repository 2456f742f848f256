"""Which of an epoch's events count: one of each, within the limits on a host.

Neither their order nor duplicates change that. What stays of a host that is past a limit is its
lowest five-tuples and their earliest reports, so an event that falls outside can never come back.
"""

import numpy as np

from dropvote import limits
from dropvote.arrays import NONE, Ints, Mask, changes, order, ranks
from dropvote.evidence.columns import KINDS
from dropvote.evidence.measures import MEASURES
from dropvote.evidence.refusals import Refusals
from dropvote.evidence.table import Kind, Table

_TIMED = (Kind.REPORT, Kind.HEARTBEAT)  # of any other kind, a flow has one event an epoch


def sift(events: Table, refusals: Refusals) -> tuple[Table, Ints]:
    """Give the events that count, in order of host, flow, kind and time, and their flows' numbers.

    The table must be from `Table.joined`. A host's heartbeats are like a flow of their own.
    """
    flow = ranks(events.host, events.src + 1, events.sport, events.dst + 1, events.dport)
    moment = np.zeros(len(events), np.int64)
    timed = (events.kind == Kind.REPORT) | (events.kind == Kind.HEARTBEAT)
    moment[timed] = np.unique(events.ts[timed], return_inverse=True)[1]
    identity = ranks(flow, events.kind, moment)
    rows = order(identity)
    rows = rows[changes(identity[rows])]
    if len(rows) < len(events):
        rivals = np.flatnonzero(np.bincount(identity)[identity] > 1)
        rivals = rivals[np.lexsort([*_preferences(events.take(rivals))[::-1], identity[rivals]])]
        chosen = rivals[changes(identity[rivals])]
        rows[identity[chosen]] = chosen

    refused = _past_limits(events.host[rows], flow[rows], events.kind[rows])
    if refused.any():
        _note(events.take(rows[refused]), refusals)
        rows = rows[~refused]
    return events.take(rows), flow[rows]


def _preferences(events: Table) -> list[np.ndarray]:
    """Give the sort keys that choose among events of which only one can count.

    The earliest comes first, then that with the most hops, then that with the greatest values.
    But a path that was traced once its flow had stalled comes before all others. The flow's first
    path may be from before the fault.
    """
    stalled = events.retraced | ~np.isnan(events.probe_size)
    hops = np.full((int(events.hop_lengths.max()), len(events)), NONE)
    row = np.repeat(np.arange(len(events)), events.hop_lengths)
    hops[np.arange(len(row)) - events.hop_starts[row], row] = events.hops
    columns = [getattr(events, name) for name in MEASURES if events.has(name)]
    measured = [-np.nan_to_num(column, nan=-1) for column in columns if column.dtype != bool]
    flags = [column for column in columns if column.dtype == bool]
    rest = [events.hop_count, *hops, events.destination, -events.service, *flags]
    return [~stalled, events.ts, -(hops != NONE).sum(axis=0), *measured, *rest]


def _past_limits(host: Ints, flow: Ints, kind: Ints) -> Mask:
    if np.bincount(host).max(initial=0) <= min(
        limits.MAX_REPORTS_PER_FLOW, limits.MAX_FLOWS_PER_HOST
    ):
        return np.zeros(len(host), bool)
    report, beat, sample = (kind == k for k in (Kind.REPORT, Kind.HEARTBEAT, Kind.SAMPLE))
    traced = ~beat & ~sample
    first_of_flow = traced & (_so_far(traced, flow) == 1)
    refused = traced & (_so_far(first_of_flow, host) > limits.MAX_FLOWS_PER_HOST)
    refused |= (report | beat) & (_so_far(report | beat, flow) > limits.MAX_REPORTS_PER_FLOW)
    refused |= report & (_so_far(report & ~refused, host) > limits.MAX_REPORTS_PER_HOST)
    past: Mask = refused | (sample & (_so_far(sample, host) > limits.MAX_FLOWS_PER_HOST))
    return past


def _so_far(marked: Mask, groups: Ints) -> Ints:
    """Count the marked rows of each row's group, up to and with itself."""
    total = np.cumsum(marked)
    counts: Ints = total - np.maximum.accumulate((total - marked) * changes(groups))
    return counts


def _note(refused: Table, refusals: Refusals) -> None:
    """Count refused events. Stored state has hashes of these tuples, so their form must stay."""
    names = {kind: event.__name__ for event, kind in KINDS.items()}
    for kind, row in zip(refused.kind.tolist(), refused, strict=True):
        flow, time = [row.flow] * (kind != Kind.HEARTBEAT), [row.ts] * (kind in _TIMED)
        refusals.add((names[kind], (row.host, *flow, *time)))

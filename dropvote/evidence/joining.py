"""From the events that count to a row for each flow, and one for each host."""

import numpy as np

from dropvote.arrays import NONE, Floats, Ints, changes, sums
from dropvote.evidence.table import Kind, Table


def join(events: Table, flow: Ints) -> Table:
    """Give retransmitting flows, then samples, slow flows and hosts, each by host and flow.

    `events` and `flow` are as `sift` gives them. A sample that retransmitted is among the flows,
    with its `weight`, and among the samples too only if that has its only path.
    """
    flows = int(flow.max(initial=NONE)) + 1
    reports, samples, slow, beats, paths = (np.flatnonzero(events.kind == kind) for kind in Kind)
    firsts = reports[changes(flow[reports])]
    base, sample_of = np.full((2, flows), NONE)
    base[flow[firsts]] = firsts
    base[flow[paths]] = paths
    sample_of[flow[samples]] = samples
    voters = base[base != NONE]
    has_path = np.zeros(flows, bool)
    has_path[flow[paths]] = True
    samples = samples[~has_path[flow[samples]]]
    hosts = np.flatnonzero(changes(events.host))

    groups = (voters, samples, slow, hosts)
    table = events.take(np.concatenate(groups))
    table.kind = np.repeat(np.arange(len(groups), dtype=np.int8), list(map(len, groups)))
    voter = np.cumsum(base != NONE) - 1  # of each flow
    joined = table.between(0, len(voters))
    _add_reports(joined, events, reports, voter[flow[reports]])
    _add_samples(joined, events, sample_of[flow[voters]])

    untraced = np.flatnonzero(base[flow[samples]] != NONE)
    for name in ("ts", "count", "segments", "spurious", "rtt", "min_rtt", "service", "uncertain"):
        column = getattr(table, name)
        column[len(voters) + untraced] = column[voter[flow[samples[untraced]]]]

    # A host's `count` is of its heartbeats.
    heard, host = slice(len(table) - len(hosts), None), np.searchsorted(hosts, beats, "right") - 1
    table.count[heard] = np.bincount(host, minlength=len(hosts))
    table.segments[heard] = _sum_of_known(host, events.segments[beats], len(hosts))
    return table


def _add_reports(flows: Table, events: Table, reports: Ints, flow: Ints) -> None:
    size, firsts = len(flows), np.flatnonzero(changes(flow))
    flows.count[:] = sums(flow, events.count[reports], size)
    flows.segments[flow] = sums(flow, events.segments[reports], size)[flow]
    flows.spurious[:] = _sum_of_known(flow, events.spurious[reports], size)
    flows.ts[flow[firsts]] = np.minimum(flows.ts[flow[firsts]], events.ts[reports[firsts]])
    # Without its sign NONE is the greatest, so this is the least of the labels given.
    np.minimum.at(flows.service.view(np.uint32), flow, events.service[reports].view(np.uint32))

    rtt, least = events.rtt[reports], events.min_rtt[reports]
    timed = np.flatnonzero(~np.isnan(rtt - least))
    if not changes(flow[timed]).all():
        timed = timed[np.lexsort([-rtt[timed], (least - rtt)[timed], flow[timed]])]
        timed = timed[changes(flow[timed])]
    flows.rtt[:] = flows.min_rtt[:] = np.nan
    flows.rtt[flow[timed]], flows.min_rtt[flow[timed]] = rtt[timed], least[timed]


def _add_samples(flows: Table, events: Table, sample_of: Ints) -> None:
    """A sample knows all of the epoch's segments. Its path is not taken: it would vote."""
    rows = np.flatnonzero(sample_of != NONE)
    flows.segments[rows] = np.fmax(flows.segments[rows], events.segments[sample_of[rows]])
    flows.weight[rows] = events.weight[sample_of[rows]]
    rows = rows[np.isnan(flows.rtt[rows])]
    flows.rtt[rows] = events.rtt[sample_of[rows]]
    flows.min_rtt[rows] = events.min_rtt[sample_of[rows]]


def _sum_of_known(groups: Ints, values: Floats, size: int) -> Floats:
    """Give nan for a group with no value."""
    known = ~np.isnan(values)
    return np.where(sums(groups, known, size), sums(groups[known], values[known], size), np.nan)

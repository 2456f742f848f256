"""From the events that count to a row for each flow, and one for each host."""

import numpy as np

from dropvote.arrays import NONE, Floats, Ints, changes, sums
from dropvote.events import Heartbeat, Retransmission
from dropvote.evidence.measures import MEASURES, measured_by
from dropvote.evidence.table import Kind, Table
from dropvote.fields import Field, Join

_OF_REPORTS, _OF_HEARTBEATS = measured_by(Retransmission), measured_by(Heartbeat)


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
    for name in ("ts", "service", "uncertain", *(field.key for field in _OF_REPORTS)):
        if table.has(name):
            column = getattr(table, name)
            column[len(voters) + untraced] = column[voter[flow[samples[untraced]]]]

    heard = table.between(len(table) - len(hosts), len(table))
    host = np.searchsorted(hosts, beats, "right") - 1
    for name, column in heard.measures.items():  # a host with no heartbeat has a flow's here
        column[:] = MEASURES[name].missing
    heard.count[:] = np.bincount(host, minlength=len(hosts))  # a host's is of its heartbeats
    _combine(_OF_HEARTBEATS, heard, events, beats, host)
    return table


def _add_reports(flows: Table, events: Table, reports: Ints, flow: Ints) -> None:
    firsts = np.flatnonzero(changes(flow))
    flows.ts[flow[firsts]] = np.minimum(flows.ts[flow[firsts]], events.ts[reports[firsts]])
    # Read as unsigned, NONE is the greatest number, so a label that is given always wins over it.
    np.minimum.at(flows.service.view(np.uint32), flow, events.service[reports].view(np.uint32))
    _combine(_OF_REPORTS, flows, events, reports, flow)


def _combine(fields: list[Field], joined: Table, events: Table, rows: Ints, group: Ints) -> None:
    """Fill each field by its rule. `group` has the joined row that each of `rows` goes into."""
    rules = {field.key: field.join for field in fields}
    chosen: dict[str, Ints] = {}
    for name, leader in ((field.key, field.goes_with or field.key) for field in fields):
        if not events.has(name):
            continue
        column, values = getattr(joined, name), getattr(events, name)
        if rules[name] is Join.SUM_OF_ALL:
            column[group] = sums(group, values[rows], len(joined))[group]
        elif rules[name] is Join.SUM:
            column[group] = _sum_of_known(group, values[rows], len(joined))[group]
        else:
            if leader not in chosen:
                chosen[leader] = _choose(leader, rules[leader], events, rows, group)
            column[group] = MEASURES[name].missing
            column[group[chosen[leader]]] = values[rows[chosen[leader]]]


def _choose(name: str, rule: Join | None, events: Table, rows: Ints, group: Ints) -> Ints:
    """Give the place in `rows` of the event that speaks for each group, where there is one."""
    values = getattr(events, name)[rows]
    if rule is Join.LONGEST_QUEUE:
        scores = [values, values - events.min_rtt[rows]]  # the last of them counts first
    elif rule is Join.GREATEST:
        scores = [values]
    else:
        assert rule is Join.LATEST, f"{name} needs a rule for joining, in events.py"
        scores = [events.ts[rows]]
    known = MEASURES[name].given(values) | (values.dtype == bool)
    places = np.flatnonzero(known & ~np.isnan(scores[-1]))
    if not changes(group[places]).all():
        places = places[np.lexsort([*(-score[places] for score in scores), group[places]])]
        places = places[changes(group[places])]
    return places


def _add_samples(flows: Table, events: Table, sample_of: Ints) -> None:
    """Give a flow that was also sampled the sample's weight, and its fuller count of segments.

    The flow does not get the sample's path, since a sample must not change the votes.
    """
    if not len(rows := np.flatnonzero(sample_of != NONE)):
        return
    flows.segments[rows] = np.fmax(flows.segments[rows], events.segments[sample_of[rows]])
    flows.weight[rows] = events.weight[sample_of[rows]]
    rows = rows[np.isnan(flows.rtt[rows])]
    for name in filter(flows.has, ("rtt", "min_rtt")):
        getattr(flows, name)[rows] = getattr(events, name)[sample_of[rows]]


def _sum_of_known(groups: Ints, values: Floats, size: int) -> Floats:
    """Sum each group's values that are not nan. A group that has none of those gets nan."""
    known = ~np.isnan(values)
    return np.where(sums(groups, known, size), sums(groups[known], values[known], size), np.nan)

"""What TCP does when all of a flow's packets are lost, or all of its ACKs."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dropvote.simulator.connections import Connections
from dropvote.simulator.fabric import Mask, Numbers, Rates
from dropvote.simulator.flows import EPOCH
from dropvote.simulator.troubles.rules import PASSES, Rule
from dropvote.simulator.troubles.schedule import AFTERMATH

# Seconds from a loss to each retry: a tail loss probe, then a timeout that doubles up to 120 s.
RETRIES = np.r_[0.01, np.minimum(0.204 * 2.0 ** np.arange(16), AFTERMATH).cumsum(), np.inf]
SYN_RETRIES = np.r_[2.0 ** np.arange(1, 8) - 1, np.inf]
_ARP_GIVES_UP = 30.0  # seconds


@dataclass
class Stalls:
    """A row for each connection."""

    live: Rates  # the share of its traffic that it gets to send
    retries: Numbers
    timeouts: Numbers
    syn_retries: Numbers
    stalled: Mask  # as the epoch ends, or when it closes
    unanswered: Mask
    first: Rates  # the time of its first retry in this epoch, or inf
    burst_at: Rates
    burst_seconds: Rates  # or -1
    arrived: Numbers  # the retries that only lost their ACKs, if it has heard so since
    unreachable: Mask  # its last switch may say so

    @classmethod
    def none(cls, size: int) -> Self:
        counts = ("retries", "timeouts", "syn_retries", "arrived")
        columns: dict[str, Any] = {name: np.zeros(size, np.int64) for name in counts}
        columns |= {name: np.zeros(size, bool) for name in ("stalled", "unanswered", "unreachable")}
        times = {"live": 1.0, "first": np.inf, "burst_at": 0.0, "burst_seconds": -1.0}
        return cls(**columns | {name: np.full(size, value) for name, value in times.items()})

    def rows(self, rows: Numbers) -> Self:
        return type(self)(**{name: column[rows] for name, column in vars(self).items()})


def given_up(connections: Connections, rules: Iterable[Rule], now: float) -> Numbers:
    """List the pooled connections that a lasting break has made their applications close."""
    closed = np.zeros(len(connections.born), bool)
    for rule in rules:
        if rule.total and not rule.forged and not rule.period and rule.start < now:
            first = np.maximum(rule.start, connections.born) + connections.pause
            late = first + _patience(connections, rule, rule.start) < min(now, rule.end)
            closed |= late & (rule.hits(connections.data) | rule.hits(connections.acks))
    return np.flatnonzero(closed & connections.pooled)


def stalls_of(connections: Connections, rules: Iterable[Rule], now: float) -> Stalls:
    """Play out the epoch that begins `now`."""
    stalls = Stalls.none(len(connections.born))
    for rule in sorted(rules, key=lambda rule: not rule.dead_end):
        if not rule.total:
            continue
        there, back = rule.hits(connections.data), rule.hits(connections.acks)
        if rule.forged:
            _forge(stalls, np.flatnonzero(there), max(now, rule.start), rule.end > now + EPOCH)
            continue
        for span in rule.spans(now - AFTERMATH, now + EPOCH):
            _stall(stalls, connections, rule, span, there, back, now)
    return stalls


def _patience(connections: Connections, rule: Rule, start: float) -> Rates:
    return np.where(
        _connecting(connections, rule, start), connections.connect_timeout, connections.patience
    )


def _connecting(connections: Connections, rule: Rule, start: float) -> Mask:
    return (connections.born >= start) & (rule.mtu is None)


def _forge(stalls: Stalls, rows: Numbers, since: float, lasts: bool) -> None:
    if lasts:
        stalls.live[rows], stalls.stalled[rows], stalls.first[rows] = 0, True, since
        stalls.retries[rows] = stalls.timeouts[rows] = 3


def _stall(
    stalls: Stalls,
    connections: Connections,
    rule: Rule,
    span: tuple[float, float],
    there: Mask,
    back: Mask,
    now: float,
) -> None:
    """Add the effect of one break. `there` and `back` mark the flows whose packets it drops."""
    (start, end), then = span, now + EPOCH
    lost_at = np.maximum(start, connections.born) + connections.pause
    meets = (connections.pooled | (connections.born >= start)) & (lost_at < min(end, then))
    rows = np.flatnonzero(meets & (there | back) & ~stalls.stalled & (stalls.live > 0))
    lost_at, syn = lost_at[rows], _connecting(connections, rule, start)[rows]

    def made(by: Rates | float) -> Numbers:
        """Count each flow's retries up to a time."""
        counts = (np.searchsorted(each[:-1], by - lost_at) for each in (SYN_RETRIES, RETRIES))
        return np.where(syn, *counts)

    def time_of(retry: Numbers) -> Rates:
        waits: Rates = np.where(syn, SYN_RETRIES.take(retry, mode="clip"), RETRIES[retry])
        return waits + lost_at

    closed = lost_at + _patience(connections, rule, start)[rows]
    resumed = time_of(made(end))
    recovers = resumed < np.minimum(closed, then)
    over = np.minimum(np.minimum(resumed + 1e-6, closed), then)

    # A server has no socket until the handshake is done, and a dead sender has none at all.
    absent = syn & connections.reply[rows] | back[rows] & rule.dead_end
    until = np.where(recovers, resumed, then)
    stuck = np.maximum(until - np.maximum(lost_at, now), 0) / EPOCH
    stalls.live[rows] *= np.where(connections.pooled[rows], 1 - stuck, recovers)
    stalls.live[rows[syn & ~recovers]] = 0

    before, after = made(now), made(over)
    felt = ~absent & (over > now) & (after > 0)
    if end < now and not rule.mtu:
        # An agent stops reporting a flow that only backs off once its probes get further again.
        felt &= (after > before) | (rule.place(connections.data.rows(rows)) >= PASSES - 1)
    first, last = time_of(before), time_of(np.maximum(after - 1, 0))
    retries, probes = after - before, ~syn & (before == 0)
    began = time_of(np.zeros_like(before))[felt]  # perhaps in an earlier epoch
    rows, syn, recovers, after = rows[felt], syn[felt], recovers[felt], after[felt]
    retries, probes, first, last = retries[felt], probes[felt], first[felt], last[felt]
    stalls.retries[rows] += retries
    stalls.timeouts[rows] += retries - probes
    stalls.syn_retries[rows] += retries * syn
    stalls.stalled[rows] = ~recovers & (syn | (after > 1))
    stalls.unanswered[rows] = syn & ~recovers
    stalls.arrived[rows] += retries * (recovers & ~syn & ~there[rows])
    stalls.first[rows] = np.minimum(stalls.first[rows], np.where(retries > 0, first, now))
    stalls.unreachable[rows] |= rule.unreachable & (start + _ARP_GIVES_UP < then) & (end > now)
    longer = (retries > 0) & (last - began > stalls.burst_seconds[rows])
    stalls.burst_at[rows[longer]] = began[longer]
    stalls.burst_seconds[rows[longer]] = (last - began)[longer]

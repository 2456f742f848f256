"""Which of an epoch's flows are stuck and which get through, and what else bears on why."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np

from dropvote.analysis.blame import constants as c
from dropvote.analysis.blame.crossings import Crossings
from dropvote.analysis.blame.losses.queues import queue_delay
from dropvote.analysis.blame.stalls.ports import Ports
from dropvote.analysis.blame.stalls.stops import Stops
from dropvote.arrays import NONE, Floats, Index, Ints, Mask, distinct, numbered
from dropvote.events import ICMP_KINDS
from dropvote.faults import Subject

_Found = TypeVar("_Found")


class Past(Protocol):
    """What the hypotheses may ask of earlier epochs."""

    def is_open(self, subject: Subject, cause: str) -> bool:
        """Tell whether a subject had such a fault lately, and does not look repaired."""

    def crossed_since(self, subjects: list[Subject]) -> Floats:
        """Count the healthy flows over each candidate of an outage that goes on, or give zeros."""

    def recent_outages(self) -> list[tuple[Subject, int]]:
        """Give the subjects whose flows may still be backing off, and when each was last blamed."""


class Stalls:
    """The symptoms are the flows that are `stuck`, `recovered` or `unsure`. All is by flow."""

    def __init__(self, epoch: Crossings, past: Past, late: Mask, silent_since: Ints) -> None:
        """`late` marks the flows that were stuck in an earlier epoch.

        `silent_since` has, for each host whose heartbeats have stopped and each switch that no
        longer answers, when it was last heard. Other devices have 0.
        """
        self.epoch, self.past, self.silent_since = epoch, past, silent_since
        self.seen, self.routes = seen, routes = epoch.seen, epoch.routes
        self.size, self.stuck, self.late = routes.size, seen.stuck, late
        table, told = routes.flows, routes.flows.stalled != NONE
        timed_out = (told & (late | (table.timeouts > 0))) | (table.syn_retries > 0)
        at_the_end = table.burst_at + table.burst_seconds > seen.start + seen.length - c.INSTANT
        self.recovered: Mask = timed_out & ~self.stuck & (late | ~at_the_end)  # and then went on
        # It may be stuck: it has only just timed out, or an older agent says that it lost several.
        retries = (seen.lost > c.FEWEST_FLOWS) & ~(seen.counted & (seen.lost > 2 * c.MOST_RETRIES))
        self.unsure: Mask = timed_out | (~told & ~late & retries)
        self.unsure &= ~self.stuck & ~self.recovered
        self.alive: Mask = ~self.stuck & (seen.counted | (seen.lost > 0))
        self.struck: Mask = self.stuck | self.recovered | self.unsure
        self.loss_share: Floats = np.minimum(seen.lost / seen.segments, 1) * ~late
        # Its trace does not say which way it went.
        self.unplaced: Mask = (table.rationed & ~routes.complete) | (table.hop_count <= 1)
        self._found: dict[object, list[Any]] = {}
        self._returning: dict[tuple[int, int, int], tuple[Ints, int]] = {}

    @cached_property
    def stops(self) -> Stops:
        return Stops(self)

    @cached_property
    def queued(self) -> Mask:
        return self.seen.delay > queue_delay(self.seen, self.seen.traced)

    @cached_property
    def ports(self) -> Ports:
        return Ports(self.routes.flows, self.stuck, self.alive)

    @cached_property
    def began(self) -> Floats:
        """The seconds into the epoch at which each flow's trouble began, or nan if unknown.

        A time that two flows share exactly is the tick of a reporting clock.
        """
        flows = self.routes.flows
        times = np.where(np.isnan(flows.burst_at), flows.ts, flows.burst_at) - self.seen.start
        known = np.flatnonzero(self.struck & (self.seen.traced | ~np.isnan(flows.burst_at)))
        _, which, counts = np.unique(times[known], return_inverse=True, return_counts=True)
        began = np.full(self.size, np.nan)
        known = known[counts[which] <= max(2, len(known) / 4)]
        began[known] = times[known]
        return began

    def once(self, find: Callable[["Stalls"], Iterator[_Found]]) -> list[_Found]:
        """Keep what a function finds, for the other hypotheses that ask."""
        if find not in self._found:
            self._found[find] = list(find(self))
        return self._found[find]

    def was_told(self, flows: Ints, *kinds: str) -> Floats:
        """Give the sign of each flow that got one of these ICMP errors, and 0 for the others."""
        told = np.isin(self.routes.flows.icmp[flows], list(map(ICMP_KINDS.index, kinds)))
        return np.where(told, c.CLEAR_SIGN, 0.0)

    def groups(
        self, keys: Ints, hit: Mask, flows: Ints | None = None
    ) -> Iterator[tuple[int, Ints]]:
        """Group flows by key, and yield the groups in which the largest share is `hit`.

        `keys` has one for each of `flows`, or for each flow. The key NONE is no group.
        """
        flows = np.arange(self.size) if flows is None else flows
        wanted = np.isin(keys, keys[hit[flows]]) & (keys != NONE)
        values, group = numbered(keys[wanted])
        flows = flows[wanted]
        members, hits = Index(group, len(values)), np.bincount(group, hit[flows], len(values))
        scores = hits * np.log(hits / np.maximum(members.counts, 1) / c.USUALLY_STUCK + 1e-9)
        for at in np.argsort(-scores, kind="stable")[: c.MOST_CLAIMS].tolist():
            yield int(values[at]), flows[members.of(at)]

    def bound_like(self, flows: Ints) -> Ints:
        """Give the struck flows with no whole trace that go to the same unlisted addresses as some.

        The topology cannot say what is in their way.
        """
        unlisted, by_address = self._to_unlisted
        return unlisted[by_address.of_all(distinct(self.routes.flows.destination[flows]))]

    @cached_property
    def _to_unlisted(self) -> tuple[Ints, Index]:
        table, receivers = self.routes.flows, self.seen.receivers
        unlisted = (receivers == NONE) | (receivers >= self.routes.fabric.size)
        flows = np.flatnonzero((self.unplaced | self.stops.short) & self.struck & unlisted)
        return flows, Index(table.destination[flows].astype(np.int64), len(table.addresses))

    def returning_over(self, source: int, target: int) -> tuple[Ints, int]:
        """Give the struck flows whose ACKs may cross a link, and how many others' may.

        An `unplaced` flow is among them if its data may.
        """
        tiers = self.epoch.layout.tiers
        falling = tiers[target] < tiers[source]
        return self._in_zone(target if falling else source, 1 if falling else -1)

    def returning_through(self, switch: int) -> tuple[Ints, int]:
        """The same for a switch."""
        return self._in_zone(switch, 0)

    def _in_zone(self, node: int, way: int) -> tuple[Ints, int]:
        layout = self.epoch.layout
        tier = int(layout.tiers[node])
        key = tier, int(layout.zones(tier)[node]), way
        if key not in self._returning:
            sent, received = layout.flows_of_zone(node)
            if way:
                own, other = (sent, received) if way > 0 else (received, sent)
                flows = np.append(own, other[self.unplaced[other]])
                flows = flows[layout.leaves_zone(tier)[flows]]
            else:
                flows = np.append(sent, received[layout.leaves_zone(tier)[received]])
                flows = flows[layout.leaves_zone(max(tier - 1, 0))[flows]]
            struck = self.struck[flows]
            self._returning[key] = flows[struck], int(self.alive[flows[~struck]].sum())
        return self._returning[key]

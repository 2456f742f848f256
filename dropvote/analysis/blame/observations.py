"""What the hosts said of an epoch, as the arrays that the model reads."""

from functools import cached_property

import numpy as np

from dropvote.analysis.blame import constants as c
from dropvote.analysis.paths.routes import Routes
from dropvote.arrays import NONE, Floats, Ints, Mask, sums
from dropvote.evidence import Table


class Observations:
    """A row for each flow of `routes`. The first `reported` retransmitted; the rest are samples.

    With `slow`, the flows are slow ones, and each counts as one loss among unknown segments.
    """

    def __init__(self, routes: Routes, reported: int, heard: Table, slow: bool) -> None:
        """`heard` has a row for each host."""
        self.routes, self.reported, self._heard = routes, reported, heard
        flows = routes.flows
        self.times = flows.ts
        self.delay: Floats = flows.rtt - flows.min_rtt
        count, given, needless = flows.count.copy(), flows.segments, flows.spurious
        count[:reported] = np.maximum(count[:reported], 1)  # a path that came alone stands for one
        self.counted: Mask = ~np.isnan(given)  # else all that is known is that it lost something
        self.segments: Floats = np.maximum(np.where(self.counted, given, c.NOMINAL_SEGMENTS), 1)
        self.segments += count * (given < count)  # then they cannot be among its segments
        self.traced: Mask = routes.hops > 0
        self.resent = count
        weights = np.nan_to_num(flows.weight)
        self.clean_sample: Mask = self.traced & (count == 0)
        # A sample stands for the flows that were not seen at all, and for no others.
        self.stands_for: Floats = self.clean_sample * np.maximum(weights - 1, 0) * self.segments

        self.hosts = hosts = len(heard)
        numbers = np.empty(len(heard.names), np.int64)
        numbers[heard.host] = np.arange(hosts)
        self.host: Ints = numbers.take(flows.host)
        self.samples: Mask = sums(self.host, weights, hosts) > 0  # for each host
        modern = self.samples | (sums(self.host, ~np.isnan(needless), hosts) > 0)
        self.agent: Ints = modern[self.host].astype(np.int64)  # 1 if it tells spurious from lost
        # Where such an agent could not read the socket, the retransmission was likelier needless.
        unread = (
            (modern[self.host] | (modern.mean() > c.BROAD)) & np.isnan(needless) & ~self.counted
        )
        unread &= not slow
        self.spurious: Floats = np.where(unread, count, np.nan_to_num(needless))
        self.segments[unread] = count[unread]
        self.lost: Floats = np.maximum(count - self.spurious, 0)
        self.lossy: Mask = self.traced & (self.lost > 0)
        self.tells_spurious: Mask = ~np.isnan(needless)
        self.stalled: Mask = self.lossy & ((given == count) | (given == 0))  # it only retries

        # A flow this large is sure to be sampled, and so says nothing of its host's unseen flows.
        by_chance = weights > 1
        picks = sums(self.host, by_chance, hosts)
        threshold = sums(self.host, by_chance * weights * self.segments, hosts) / np.maximum(
            picks, 1
        )
        self.threshold: Floats = np.where(self.samples, threshold, np.inf)[self.host]
        self.by_chance: Mask = np.where(
            self.clean_sample, by_chance, self.segments < self.threshold
        )

        losing = sums(self.host, self.lost > 0, hosts)
        traced = sums(self.host, self.lossy, hosts)
        self.traced_share: Floats = (traced + 0.1) / (losing + 0.1)  # for each host
        sent = heard.segments
        self.has_total: Mask = ~np.isnan(sent) & (not slow)
        self.measured = bool(not slow and (np.nansum(sent) > 0 or self.samples.any()))
        self.unseen = self._unseen(sent, np.nan_to_num(given))
        tracing = sums(self.host, self.traced, hosts) > 0
        modern_share = np.where(tracing, modern, modern[tracing].mean() if tracing.any() else 0)
        self.unseen_by_agent = np.array([1 - modern_share, modern_share]) @ self.unseen

    @cached_property
    def ports(self) -> Ints:
        """Each flow's two ports, as one number."""
        flows = self.routes.flows
        ports: Ints = flows.sport.astype(np.int64) << 16 | flows.dport
        return ports

    def usual_losses(self, rate: float) -> Floats:
        """Give each flow's losses, but for a burst only what a background `rate` might bring."""
        most = 2 + 4 * rate * self.segments
        return np.where(self.lost > most, most / 2, self.lost)

    def _unseen(self, sent: Floats, given: Floats) -> Floats:
        """Give the segments that each host sent in flows that have no path."""
        hosts, known = len(sent), ~np.isnan(sent)
        seen = sums(self.host, self.traced * given, hosts)
        estimated = sums(self.host, self.stands_for, hosts)
        unseen = np.where(known, np.maximum(sent - seen, 0), estimated)
        known |= self.samples
        unseen[~known] = unseen[known].mean() if known.any() else 1
        if not self.measured:
            unseen += 1
            unseen *= c.UNSEEN_WITHOUT_HEARTBEATS * self.segments.sum() / unseen.sum()
        return unseen

    @cached_property
    def unseen_by_device(self) -> Floats:
        """The same for the topology's hosts. One that was not heard may have no agent."""
        fabric = self.routes.fabric
        senders, numbers = self.routes.senders, np.full(self.hosts, NONE)
        listed = (senders != NONE) & (senders < fabric.size)
        numbers[self.host[listed]] = senders[listed]
        if fabric.hosts:
            names = self._heard.named(self._heard.host[numbers == NONE])
            numbers[numbers == NONE] = list(map(fabric.host_number, names))
        known = numbers != NONE
        unseen = sums(numbers[known], self.unseen[known], fabric.size)
        unheard = fabric.is_host.copy()
        unheard[numbers[known]] = False
        if unheard.any() and len(self.unseen):
            # How often hosts with no heartbeat report flows, beside the others, tells which it is.
            reports = np.bincount(self.host, minlength=len(known)) > 0
            share = (reports[~self.has_total].sum() + 0.5) / (unheard.sum() + 0.5)
            usual = (reports[self.has_total].sum() + 0.5) / (self.has_total.sum() + 0.5)
            misnamed = self.unseen[~known].sum() / unheard.sum()
            unseen[unheard] = max(self.unseen.mean() * min(share / usual, 1.0), misnamed)
        return unseen

"""What the agents report of production's traffic."""

from collections.abc import Iterator, Sequence
from itertools import cycle, islice
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from dropvote.events import Event, Flow, Heartbeat, Hops, Path, Retransmission, Sample
from dropvote.simulator.agents import Agents
from dropvote.simulator.connections import Packets
from dropvote.simulator.fabric import NO_LINK, Fabric, Mask, Numbers, Rates
from dropvote.simulator.flows import EPOCH, SERVICES
from dropvote.simulator.production import Sent
from dropvote.simulator.scenario import Pods, Scenario
from dropvote.simulator.traits import Traits
from dropvote.simulator.troubles.kinds import SMALL_MTU, WAN_HOPS
from dropvote.simulator.troubles.probes import reach
from dropvote.simulator.troubles.rules import Rule
from dropvote.simulator.troubles.schedule import Happening

_FULL_SIZE, _MOST_PROBES, _VXLAN, _KAFKA = 1500, 15, 4789, 9092
_BOAST = 10**12
_TRACE_SECONDS = 1.0  # for which an agent repeats a silent probe
_BURST_OF_REPLIES, _RATIONED_PAST_IT = 6, 0.25  # a switch's limit for a host, and what it then cuts
_KNOWS_RATIONING = 0.8  # the share of such traces that the agent marks
_SAYS_UNREACHABLE = 0.3  # the share of flows that get the error, which is rationed too
_KNOWN_PEERS = 300  # the addresses whose path's length an agent remembers
_JUNK = (3.0, 2.0)  # the packets that a healthy host drops in an epoch: log-normal, by host
_KAFKA_RECONNECTS = 3  # epochs


class _Traces(NamedTuple):
    hops: list[Hops]
    cut: Mask  # a trouble ended it early
    rationed: list[bool]
    sized_hops: list[int]
    too_large: list[bool]  # large probes stop before small ones do


class Reports:
    """One epoch's events. Times are in simulated seconds until they go into an event."""

    def __init__(
        self,
        agents: Agents,
        sent: Sent,
        happenings: Sequence[Happening],
        number: int,
        epoch: range,
    ) -> None:
        self._agents, self._sent, self._happenings = agents, sent, happenings
        self._fabric: Fabric = agents.fabric
        self._scenario: Scenario = agents.scenario
        self._rules: list[Rule] = [rule for each in happenings for rule in each.effect.rules]
        self._number, self._epoch, self._now = number, epoch, number * EPOCH
        self._heard_until = self._publishing()

    def rows(self) -> Numbers:
        """List the connections of which an agent has something to say."""
        sent = self._sent
        return np.flatnonzero(sent.lost + sent.stalls.retries + sent.stalls.stalled + sent.weight)

    def five_tuples(self, rows: Numbers) -> list[Flow]:
        data, address = self._sent.connections.data.rows(rows), self._fabric.address
        ends = (data.src, data.src_pod, data.sport, data.dst, data.dst_pod, data.dport)
        return [
            Flow(address(src, src_pod), sport, address(dst, dst_pod), dport)
            for src, src_pod, sport, dst, dst_pod, dport in np.stack(ends, axis=1).tolist()
        ]

    def flow_events(
        self, rows: Numbers, flows: list[Flow], rates: Rates, rng: Generator
    ) -> Iterator[Event]:
        scenario, sent, stalls, now = self._scenario, self._sent, self._sent.stalls, self._now
        data, pooled = sent.connections.data.rows(rows), sent.connections.pooled[rows]
        old = self._agents.old[data.src]
        tells = ~old & scenario.tells_causes
        stalled, unanswered = stalls.stalled[rows], stalls.unanswered[rows]

        born = sent.connections.born[rows]
        moment = np.where(pooled, np.maximum(now + EPOCH * rng.random(len(rows)), born), born)
        first = np.minimum(np.where(sent.lost[rows] > 0, moment, np.inf), stalls.first[rows])
        # A newer agent traces a flow again when it stalls. Samples are traced as the epoch ends,
        # unless their path is remembered.
        traced_at = np.where(
            tells & stalled & (stalls.first[rows] < np.inf), stalls.first[rows], first
        )
        remembered = np.where(pooled & (born < now), -np.inf, now + EPOCH)
        traced_at = np.where(np.isfinite(first), traced_at + _TRACE_SECONDS, remembered)
        traces = self._trace(data, np.maximum(traced_at, -EPOCH), stalled, rates, rng)

        # Older agents leave SYNs out, but for those of a flow whose trace has become shorter.
        known = pooled | (rng.random(len(rows)) < _KNOWN_PEERS / self._fabric.clos.hosts)
        hidden = stalls.syn_retries[rows] * ~(tells | unanswered & traces.cut & known)
        count = sent.lost[rows] + stalls.retries[rows] - hidden
        count = np.maximum(count, stalled & (hidden == 0) & (tells | ~unanswered))
        segments = np.maximum(sent.segments[rows] - hidden, np.maximum(count, 1))
        traced = self._agents.within_cap(data.src, np.where(count > 0, first, np.inf))
        traced &= (count > 0) & (rng.random(len(rows)) >= scenario.lost_traces)
        traced &= traced_at - _TRACE_SECONDS < self._heard_until[data.src]
        heard = np.isinf(self._heard_until[data.src])

        burst = stalls.burst_seconds[rows] >= 0
        burst_at = np.where(burst, stalls.burst_at[rows], np.where(sent.lost[rows], moment, np.nan))
        usual = np.where(stalls.timeouts[rows] > 0, 0.2, 0.0) * (count > 1)
        burst_seconds = np.where(burst, stalls.burst_seconds[rows], usual)
        told = stalls.unreachable[rows] & (rng.random(len(rows)) < _SAYS_UNREACHABLE)
        columns = (
            *(data.src, data.dst, data.dst_pod, old, tells, heard, traced, count, segments),
            *(np.minimum(sent.spurious[rows], count), sent.rtt[rows].round(6)),
            *(sent.min_rtt[rows].round(6), sent.weight[rows], self._stamps(first), stalled),
            *(stalls.timeouts[rows], stalls.syn_retries[rows], unanswered, data.large),
            *(self._stamps(burst_at), (burst_seconds * len(self._epoch) / EPOCH).round(3), told),
        )
        yield from self._events(flows, traces, zip(*(c.tolist() for c in columns), strict=True))

    def _events(
        self, flows: list[Flow], traces: _Traces, rows: Iterator[tuple[Any, ...]]
    ) -> Iterator[Event]:
        scenario, fabric, end = self._scenario, self._fabric, self._epoch.stop - 0.1
        overlay = scenario.pods is Pods.OVERLAY
        for at, (flow, hops, row) in enumerate(zip(flows, traces.hops, rows, strict=True)):
            src, dst, pod, old, tells, heard, traced, count, segments, spurious = row[:10]
            rtt, min_rtt, weight, ts, stalled, timeouts, syns, unanswered, large = row[10:19]
            host, rationed = fabric.names[src], tells and traces.rationed[at]
            service = None
            if scenario.services:
                service = SERVICES.get(flow.dport) or SERVICES.get(flow.sport)
            wire = None
            if overlay and pod > 0:
                port = 49_152 + (31 * flow.sport + flow.dport) % 16_384
                wire = Flow(fabric.addresses[src], port, fabric.addresses[dst], _VXLAN)
            if count and heard:
                measured = (spurious, None, None) if unanswered else (spurious, rtt, min_rtt)
                more: tuple[Any, ...] = () if old else measured
                if tells:
                    burst_at, seconds, told = row[19:]
                    burst = (burst_at, seconds) if burst_at == burst_at else (None, None)
                    icmp = ("no_host", fabric.addresses[fabric.targets[dst]]) if told else ()
                    more = (*more, stalled, timeouts, syns, unanswered, *burst, *icmp)
                sent = segments if scenario.segments else None
                yield Retransmission(ts, host, flow, count, sent, service, *more)
            if traced:
                sized: tuple[Any, ...] = ()
                if tells and stalled and large and not unanswered:
                    passing = SMALL_MTU if traces.too_large[at] else None
                    sized = (_FULL_SIZE, traces.sized_hops[at], passing)
                yield Path(ts, host, flow, hops, service, wire, False, rationed, *sized)
            if weight and heard and not old:
                picked = (segments, weight, rtt, min_rtt, service, wire, False, rationed)
                yield Sample(end, host, flow, hops, *picked)

    def heartbeats(self, segments: Numbers, rng: Generator) -> Iterator[Event]:
        """`segments` are those of each connection."""
        if not self._scenario.heartbeats:
            return
        sent, hosts = self._sent, self._fabric.clos.hosts
        data = segments - sent.stalls.syn_retries * (segments > 0)
        totals = np.bincount(sent.connections.data.src, data, hosts).astype(np.int64)
        for each in self._happenings:
            if each.start < self._now + EPOCH <= each.end:
                totals[list(each.effect.boasts)] = _BOAST
        junk = Traits(0, np.arange(hosts)).lognormal(*_JUNK)
        dropped, errors = rng.poisson([sent.hosts.dropped_in + junk, sent.hosts.nic_errors])
        received = sent.hosts.received.astype(np.int64) + rng.poisson(junk)
        counts = np.c_[totals, np.maximum(received, dropped), dropped, 0 * errors, errors].tolist()
        tells = (~self._agents.old & self._scenario.tells_causes).tolist()
        for host in np.flatnonzero(np.isinf(self._heard_until)).tolist():
            told = counts[host] if tells[host] else counts[host][:1]
            yield Heartbeat(self._epoch.stop - 0.1, self._fabric.names[host], *told)

    def _stamps(self, times: Rates) -> Rates:
        length = len(self._epoch)
        seconds = np.clip((times - self._now) * length / EPOCH, 0, length - 0.001)
        return self._epoch.start + seconds.round(3)

    def _publishing(self) -> Rates:
        """Give the time at which each host's events stop reaching Kafka, or inf.

        An epoch is reported as it ends, and what comes later than that is of no use.
        """
        fabric, hosts = self._fabric, np.arange(self._fabric.clos.hosts)
        until, end = np.full(len(hosts), np.inf), np.array([self._now + EPOCH])
        breaks = [r for r in self._rules if r.total and not r.forged and r.acts(end)[0]]
        if not breaks:
            return until
        traits = Traits(1, hosts, (self._number + hosts) // _KAFKA_RECONNECTS)
        brokers = traits.below(len(hosts))
        there = fabric.route(hosts, brokers, traits.below)
        back = fabric.route(brokers, hosts, traits.below)
        crossed = 4 if self._scenario.in_band else 1  # no broker's own rack fails
        there[:, crossed:] = back[:, :-crossed] = NO_LINK
        none, ports = (
            np.zeros_like(hosts),
            (traits.below(2**15) + 2**15, np.full_like(hosts, _KAFKA)),
        )
        records = Packets(hosts, brokers, none, none, *ports, there, none == 0, none - 1)
        for rule in breaks:
            cut_off = rule.hits(records) | rule.hits(records.answered(back))
            since = max(start for start, _ in rule.spans(self._now, end[0] + 1e-6))
            until[cut_off] = np.minimum(until[cut_off], since)
        return until

    def _trace(
        self, data: Packets, times: Rates, stalled: Mask, rates: Rates, rng: Generator
    ) -> _Traces:
        scenario, fabric, routes = self._scenario, self._fabric, data.routes
        there = routes != NO_LINK
        # A flow's destination never answers. The host of a routed pod does.
        there[:, -1] &= (data.dst_pod > 0) & (scenario.pods is Pods.ROUTED)
        got = reach(fabric, data, times, self._rules)
        answers = self._agents.answered(routes, rates, rng) & there

        # Flows that stall together are traced together, and that passes a switch's limit.
        crowd = np.bincount(data.src, stalled)[data.src] > _BURST_OF_REPLIES
        chance = np.where(stalled & crowd, _RATIONED_PAST_IT, scenario.lost_traces)
        rationed = (rng.random(len(times)) < chance) & bool(scenario.lost_traces)
        position = there.cumsum(axis=1)
        kept = rng.integers(np.maximum(position[:, -1], 1))
        answers &= ~rationed[:, None] | (position <= kept[:, None])

        devices = np.where(there, fabric.targets[routes], NO_LINK)
        hops = list(self._agents.hops(devices, answers & got.small))
        for row, switches in got.loops.items():
            if not rationed[row] and len(hops[row]) >= there[row, :-1].sum():
                rounds = cycle(self._agents.address(switch) for switch in switches)
                hops[row] += tuple(islice(rounds, _MOST_PROBES - len(hops[row])))
        for row in np.flatnonzero((data.dst_pod < 0) & (answers & got.small)[:, 2]).tolist():
            site = -int(data.dst_pod[row])
            hops[row] += tuple(fabric.site_address(site, n + 1) for n in range(WAN_HOPS))

        def furthest(reached: Mask) -> Numbers:
            ttls: Numbers = (position * (answers & reached)).max(axis=1, initial=0)
            return ttls

        small, large = furthest(got.small), furthest(got.large)
        lengths = np.fromiter(map(len, hops), np.int64, len(hops))
        marked = rationed & (rng.random(len(times)) < _KNOWS_RATIONING)
        sized = np.where(large < small, large, lengths)
        cut = lengths < position[:, -1]
        return _Traces(hops, cut, marked.tolist(), sized.tolist(), (large < small).tolist())

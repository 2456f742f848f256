"""What the agents report of production's traffic."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import repeat
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from dropvote.events import Event, Flow, Heartbeat, Path, Retransmission, Sample
from dropvote.simulator.agents import Agents
from dropvote.simulator.fabric import Mask, Numbers, Rates
from dropvote.simulator.flows import EPOCH, SERVICES
from dropvote.simulator.production import Sent
from dropvote.simulator.scenario import Pods
from dropvote.simulator.tracing import Traces, trace
from dropvote.simulator.traits import Traits
from dropvote.simulator.troubles.kinds import SMALL_MTU
from dropvote.simulator.troubles.publishing import heard_until
from dropvote.simulator.troubles.schedule import Happening

Column = NDArray[Any]

_FULL_SIZE, _VXLAN = 1500, 4789
_BOAST = 10**12
_TRACE_SECONDS = 1.0  # for which an agent repeats a silent probe
_TIMEOUT = 0.2  # seconds
_SAYS_UNREACHABLE = 0.3  # the share of flows that get the error, which switches ration
_KNOWN_PEERS = 300  # the addresses whose path's length an agent remembers
_JUNK = (3.0, 2.0)  # the packets that a healthy host drops in an epoch: log-normal, by host


def _objects(items: Iterable[Any]) -> Column:
    return np.fromiter(items, object)


def _only(given: Mask, values: Any) -> Column:
    """Put None in the other rows."""
    return np.where(given, np.asarray(values, object), np.array(None))


def _records(kind: Any, chosen: Mask, **columns: Column) -> Iterator[Any]:
    """Make a named tuple of each chosen row. Fields with no column have their default."""
    size = int(chosen.sum())
    fields = (
        columns[name][chosen].tolist()
        if name in columns
        else repeat(kind._field_defaults[name], size)
        for name in kind._fields
    )
    return map(tuple.__new__, repeat(kind), zip(*fields, strict=True))


class Reports:
    """One epoch's events. Times are in simulated seconds until they go into an event.

    The arrays have a row for each of `rows`, the connections of which an agent may speak.
    """

    def __init__(
        self,
        agents: Agents,
        sent: Sent,
        happenings: Sequence[Happening],
        number: int,
        epoch: range,
    ) -> None:
        self._agents, self._sent, self._happenings = agents, sent, happenings
        self._fabric, self._scenario = agents.fabric, agents.scenario
        self._rules = [rule for each in happenings for rule in each.effect.rules]
        self._epoch, self._now = epoch, number * EPOCH
        self._heard_until = heard_until(self._fabric, self._rules, number, self._scenario.in_band)
        self._names = _objects(self._fabric.names[: self._fabric.clos.hosts])
        self._tells = ~agents.old & self._scenario.tells_causes  # by host

        stalls = sent.stalls
        self.rows = rows = np.flatnonzero(sent.lost + stalls.retries + stalls.stalled + sent.weight)
        self._data, self._stalls = sent.connections.data.rows(rows), stalls.rows(rows)
        self.five_tuples = self._five_tuples(self._data.src_pod, self._data.dst_pod)

    def flow_events(self, rates: Rates, rng: Generator) -> Iterator[Event]:
        sent, data, stalls, rows = self._sent, self._data, self._stalls, self.rows
        scenario, lost = self._scenario, sent.lost[rows]
        newer, tells = ~self._agents.old[data.src], self._tells[data.src]
        pooled, born = sent.connections.pooled[rows], sent.connections.born[rows]
        moment = np.where(pooled, np.maximum(self._now + EPOCH * rng.random(len(rows)), born), born)
        lost_at = np.where(lost > 0, moment, np.inf)
        first = np.minimum(lost_at, stalls.first)

        # A flow is traced at its first retransmission, and by a newer agent again if it stalls.
        # A sample is traced as the epoch ends, unless its path is remembered from better times.
        again = tells & stalls.stalled & np.isfinite(stalls.first)
        sampled_at = np.where(pooled & (born < self._now), -EPOCH, self._now + EPOCH)
        traced_at = np.where(again, stalls.first, first)
        times = np.where(np.isfinite(first), traced_at + _TRACE_SECONDS, sampled_at)
        traces = trace(self._agents, data, times, stalls.stalled, rates, self._rules, rng)

        # Older agents leave SYNs out, but for those of a flow whose trace has become shorter.
        known = pooled | (rng.random(len(rows)) < _KNOWN_PEERS / self._fabric.clos.hosts)
        hidden = stalls.syn_retries * ~(tells | stalls.unanswered & traces.cut & known)
        backing_off = stalls.stalled & (hidden == 0) & (tells | ~stalls.unanswered)
        count = np.maximum(lost + stalls.retries - hidden, backing_off)
        segments = np.maximum(sent.segments[rows] - hidden, np.maximum(count, 1))

        traced = self._agents.within_cap(data.src, np.where(count > 0, first, np.inf))
        traced &= (count > 0) & (rng.random(len(rows)) >= scenario.lost_traces)
        traced &= traced_at < self._heard_until[data.src]
        heard, timed = np.isinf(self._heard_until[data.src]), newer & ~stalls.unanswered
        columns = {
            "ts": self._stamps(first),
            "segments": _only(np.full(len(rows), scenario.segments), segments),
            "retransmitted": count,
            "spurious": _only(newer, np.minimum(sent.spurious[rows], count)),
            "rtt": _only(timed, sent.rtt[rows].round(6)),
            "min_rtt": _only(timed, sent.min_rtt[rows].round(6)),
            "weight": sent.weight[rows],
            **self._identities(),
            **self._symptoms(tells, lost_at, count, rng),
            **self._paths(tells, traces),
        }
        yield from _records(Retransmission, heard & (count > 0), **columns)
        yield from _records(Path, traced, **columns)
        columns |= {"ts": np.full(len(rows), self._epoch.stop - 0.1), "segments": segments}
        yield from _records(Sample, heard & newer & (sent.weight[rows] > 0), **columns)

    def heartbeats(self, rng: Generator) -> Iterator[Event]:
        sent, hosts = self._sent, len(self._names)
        data = np.maximum(sent.segments - sent.stalls.syn_retries, 0)
        totals = np.bincount(sent.connections.data.src, data, hosts).astype(np.int64)
        for each in self._happenings:
            if each.start < self._now + EPOCH <= each.end:
                totals[list(each.effect.boasts)] = _BOAST
        junk = Traits(0, np.arange(hosts)).lognormal(*_JUNK)
        dropped, errors = rng.poisson([sent.hosts.dropped_in + junk, sent.hosts.nic_errors])
        received = np.maximum((sent.hosts.received + junk).astype(np.int64), dropped)
        return _records(
            Heartbeat,
            np.isinf(self._heard_until) & self._scenario.heartbeats,
            ts=np.full(hosts, self._epoch.stop - 0.1),
            host=self._names,
            segments=totals,
            received=_only(self._tells, received),
            dropped_in=_only(self._tells, dropped),
            dropped_out=_only(self._tells, 0),
            nic_errors=_only(self._tells, errors),
        )

    def _five_tuples(self, src_pod: Numbers, dst_pod: Numbers, **ports: Numbers) -> list[Flow]:
        data, addresses = self._data, self._fabric.addresses_of
        ends: dict[str, Column] = {
            "src": addresses(data.src, src_pod),
            "dst": addresses(data.dst, dst_pod),
        }
        ends |= ports or {"sport": data.sport, "dport": data.dport}
        return list(_records(Flow, np.ones(len(src_pod), bool), **ends))

    def _identities(self) -> dict[str, Column]:
        data = self._data
        columns = {"host": self._names[data.src], "flow": _objects(self.five_tuples)}
        if self._scenario.services:
            columns["service"] = _objects(
                map(SERVICES.get, np.minimum(data.sport, data.dport).tolist())
            )
        if self._scenario.pods is Pods.OVERLAY:
            none = np.zeros_like(data.src)
            sport = 49_152 + (31 * data.sport + data.dport) % 16_384
            outer = self._five_tuples(none, none, sport=sport, dport=none + _VXLAN)
            columns["wire"] = _only(data.dst_pod > 0, _objects(outer))
        return columns

    def _symptoms(
        self, tells: Mask, lost_at: Rates, count: Numbers, rng: Generator
    ) -> dict[str, Column]:
        stalls, fabric = self._stalls, self._fabric
        broke = stalls.burst_seconds >= 0
        burst_at = np.where(broke, stalls.burst_at, lost_at)
        seconds = np.where(broke, stalls.burst_seconds, _TIMEOUT * (stalls.timeouts * count > 1))
        has_burst = tells & np.isfinite(burst_at)
        told = tells & stalls.unreachable & (rng.random(len(tells)) < _SAYS_UNREACHABLE)
        return {
            "stalled": _only(tells, stalls.stalled),
            "timeouts": _only(tells, stalls.timeouts),
            "syn_retries": _only(tells, stalls.syn_retries),
            "unanswered": tells & stalls.unanswered,
            "burst_at": _only(has_burst, self._stamps(burst_at, earliest=-np.inf)),
            "burst_seconds": _only(has_burst, (seconds * len(self._epoch) / EPOCH).round(3)),
            "icmp": _only(told, "no_host"),
            "icmp_from": _only(told, _objects(fabric.addresses)[fabric.targets[self._data.dst]]),
        }

    def _paths(self, tells: Mask, traces: Traces) -> dict[str, Column]:
        sized = tells & self._stalls.stalled & self._data.large & ~self._stalls.unanswered
        sized &= ~traces.cut
        return {
            "hops": _objects(traces.hops),
            "rationed": tells & traces.rationed,
            "probe_size": _only(sized, _FULL_SIZE),
            "sized_hops": _only(sized, traces.sized_hops),
            "passing_size": _only(sized & traces.too_large, SMALL_MTU),
        }

    def _stamps(self, times: Rates, earliest: float = 0) -> Rates:
        length = len(self._epoch)
        seconds = np.clip((times - self._now) * length / EPOCH, earliest, length - 0.001)
        return self._epoch.start + seconds.round(3)

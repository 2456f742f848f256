"""What the hosts' agents would report of an epoch's traffic."""

from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

from dropvote.events import Event, Flow, Heartbeat, Hops, Path, Retransmission, Sample
from dropvote.simulator.fabric import NO_LINK, Fabric, Numbers, Rates
from dropvote.simulator.flows import Flows
from dropvote.simulator.scenario import Scenario, Traffic

SERVICES = {443: "web", 5432: "database", 6379: "cache", 2049: "storage"}

_RTT_PER_LINK = 2e-5  # seconds
_FIRST_PORT, _PORTS = 32_768, 28_000
MAX_FLOWS_PER_HOST = _PORTS  # each needs a source port of its own


class Agents:
    """The agents of a fabric. Which switches answer them, and how, is fixed at the start."""

    def __init__(self, fabric: Fabric, scenario: Scenario, rng: Generator) -> None:
        self._fabric, self._scenario = fabric, scenario
        switches = np.arange(fabric.first_tor, fabric.devices)

        def some(share: float) -> list[int]:
            return list(rng.choice(switches, round(share * len(switches)), replace=False).tolist())

        self._answers: dict[int, str | None] = {s: fabric.addresses[s] for s in switches.tolist()}
        self._answers.update(
            {s: fabric.unknown_address(s) for s in some(scenario.unknown_switches)}
        )
        self._answers.update(dict.fromkeys(some(scenario.silent_switches)))
        hosts = fabric.clos.hosts
        old = rng.choice(hosts, round(scenario.old_agents * hosts), replace=False)
        self._old = set(old.tolist())

    def five_tuples(self, flows: Flows, rng: Generator) -> list[Flow]:
        addresses = self._fabric.addresses
        # A lasting connection keeps its port from one epoch to the next.
        shift = 0 if self._scenario.traffic is Traffic.PRODUCTION else rng.integers(_PORTS)
        sports = _FIRST_PORT + (shift + 7919 * flows.src + flows.serial) % _PORTS
        dports = np.array(list(SERVICES))[flows.dst % len(SERVICES)]
        return [
            Flow(addresses[src], sport, addresses[dst], dport)
            for src, sport, dst, dport in np.c_[flows.src, sports, flows.dst, dports].tolist()
        ]

    def flow_events(
        self,
        flows: Flows,
        five_tuples: list[Flow],
        rates: Rates,
        epoch: range,
        rng: Generator,
    ) -> Iterator[Event]:
        scenario, names = self._scenario, self._fabric.names
        times = epoch.start + rng.integers(1000 * len(epoch), size=len(five_tuples)) / 1000
        least = _RTT_PER_LINK * (flows.routes != NO_LINK).sum(axis=1)
        delays = np.c_[least + flows.delay, least].round(6).tolist()
        measures = scenario.traffic is Traffic.PRODUCTION
        for flow, (src, count, segments, spurious), ts, hops, traced, rtts, weight in zip(
            five_tuples,
            np.c_[flows.src, flows.retransmitted, flows.segments, flows.spurious].tolist(),
            times.tolist(),
            self._trace(flows.routes, rates, rng),
            self._within_cap(flows.src, np.where(flows.retransmitted > 0, times, np.inf)),
            delays,
            flows.weight.tolist(),
            strict=True,
        ):
            host, new = names[src], src not in self._old
            service = SERVICES[flow.dport] if scenario.services else None
            measured = (spurious, *rtts) if new and measures else (None, None, None)
            if count:
                sent = segments if scenario.segments else None
                yield Retransmission(ts, host, flow, count, sent, service, *measured)
                if traced:
                    yield Path(ts, host, flow, hops, service)
            if weight and new:
                rtt, least_rtt = measured[1:]
                at = epoch.stop - 0.1
                yield Sample(at, host, flow, hops, segments, weight, rtt, least_rtt, service)

    def heartbeats(self, sent: Numbers, epoch: range) -> Iterator[Event]:
        if self._scenario.heartbeats:
            for name, segments in zip(self._fabric.names, sent.tolist(), strict=False):
                yield Heartbeat(epoch.stop - 0.1, name, segments)

    def _trace(self, routes: Numbers, rates: Rates, rng: Generator) -> Iterator[Hops]:
        # The destination never answers, so the last link leads to no hop.
        links = routes[:, :-1]
        arrives = (1 - rates[links]).cumprod(axis=1) if self._scenario.probe_loss else 1.0
        answered = rng.random(links.shape) < arrives * (1 - self._scenario.silent_hops)
        switches = np.where(links == NO_LINK, NO_LINK, self._fabric.targets[links])
        for route, heard in zip(switches.tolist(), answered.tolist(), strict=True):
            hops = [
                self._answers[switch] if answers else None
                for switch, answers in zip(route, heard, strict=True)
                if switch != NO_LINK
            ]
            while hops and hops[-1] is None:
                hops.pop()
            yield tuple(hops)

    def _within_cap(self, src: Numbers, times: Rates) -> list[bool]:
        """Mark the flows that are traced: each host's earliest, up to the cap."""
        cap = self._scenario.traces_per_host
        turn = np.empty_like(src)
        turn[np.lexsort((times, src))] = np.arange(len(src)) - np.searchsorted(src, src)
        return list((turn < (len(src) if cap is None else cap)).tolist())

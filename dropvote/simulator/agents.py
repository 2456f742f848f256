"""What the hosts' agents hear from switches, and what they report of short flows."""

from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

from dropvote.events import Event, Flow, Heartbeat, Hops, Path, Retransmission, Sample
from dropvote.simulator.fabric import NO_LINK, Fabric, Mask, Numbers, Rates
from dropvote.simulator.flows import PORTS, SERVICES, Flows, source_ports
from dropvote.simulator.scenario import Scenario

MAX_FLOWS_PER_HOST = PORTS  # each needs a source port of its own


class Agents:
    """The agents of a fabric. Which switches answer them, and how, is fixed at the start."""

    def __init__(self, fabric: Fabric, scenario: Scenario, rng: Generator) -> None:
        self.fabric, self.scenario = fabric, scenario
        switches = np.arange(fabric.first_tor, fabric.devices)

        def some(share: float) -> list[int]:
            return list(rng.choice(switches, round(share * len(switches)), replace=False).tolist())

        self._answers: dict[int, str | None] = dict(enumerate(fabric.addresses))
        self._answers.update(
            {s: fabric.unknown_address(s) for s in some(scenario.unknown_switches)}
        )
        self._answers.update(dict.fromkeys(some(scenario.silent_switches)))
        hosts = fabric.clos.hosts
        old = rng.choice(hosts, round(scenario.old_agents * hosts), replace=False)
        self.old: Mask = np.isin(np.arange(hosts), old)  # they are of the first release

    def five_tuples(self, flows: Flows, rng: Generator) -> list[Flow]:
        addresses = self.fabric.addresses
        sports = source_ports(flows.src, flows.serial + rng.integers(PORTS))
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
        scenario, names = self.scenario, self.fabric.names
        times = epoch.start + rng.integers(1000 * len(epoch), size=len(five_tuples)) / 1000
        # The destination never answers, so the last link leads to no hop.
        links = flows.routes[:, :-1]
        switches = np.where(links == NO_LINK, NO_LINK, self.fabric.targets[links])
        lossy = np.where(flows.retransmitted > 0, times, np.inf)
        for flow, (src, count, segments), ts, hops, traced, weight in zip(
            five_tuples,
            np.c_[flows.src, flows.retransmitted, flows.segments].tolist(),
            times.tolist(),
            self.hops(switches, self.answered(links, rates, rng)),
            self.within_cap(flows.src, lossy).tolist(),
            (flows.weight * ~self.old[flows.src]).tolist(),
            strict=True,
        ):
            host, service = names[src], SERVICES[flow.dport] if scenario.services else None
            if count:
                sent = segments if scenario.segments else None
                yield Retransmission(ts, host, flow, count, sent, service)
                if traced:
                    yield Path(ts, host, flow, hops, service)
            if weight:
                yield Sample(epoch.stop - 0.1, host, flow, hops, segments, weight, service=service)

    def heartbeats(self, sent: Numbers, epoch: range) -> Iterator[Event]:
        if self.scenario.heartbeats:
            for name, segments in zip(self.fabric.names, sent.tolist(), strict=False):
                yield Heartbeat(epoch.stop - 0.1, name, segments)

    def address(self, device: int) -> str | None:
        """Give the address from which a device answers probes, if it does."""
        return self._answers[device]

    def answered(self, links: Numbers, rates: Rates, rng: Generator) -> Mask:
        """Mark the links of each route whose far end gets a probe, and answers it."""
        arrives = (1 - rates[links]).cumprod(axis=1) if self.scenario.probe_loss else 1.0
        answered: Mask = rng.random(links.shape) < arrives * (1 - self.scenario.silent_hops)
        return answered

    def hops(self, switches: Numbers, answered: Mask) -> Iterator[Hops]:
        for route, heard in zip(switches.tolist(), answered.tolist(), strict=True):
            hops = [
                self._answers[switch] if answers else None
                for switch, answers in zip(route, heard, strict=True)
                if switch != NO_LINK
            ]
            while hops and hops[-1] is None:
                hops.pop()
            yield tuple(hops)

    def within_cap(self, src: Numbers, times: Rates) -> Mask:
        """Mark the flows that are traced: each host's earliest, up to the cap."""
        cap = self.scenario.traces_per_host
        turn = np.empty_like(src)
        turn[np.lexsort((times, src))] = np.arange(len(src)) - np.searchsorted(src, src)
        return turn < (len(src) if cap is None else cap)

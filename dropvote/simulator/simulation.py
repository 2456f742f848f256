"""A scenario and a seed make a fabric with fixed faults, and any number of epochs of it."""

from dataclasses import dataclass
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from dropvote.events import DEFAULT_EPOCH, Event, Flow, epoch_of
from dropvote.evidence import Evidence, Tally
from dropvote.simulator.agents import Agents
from dropvote.simulator.fabric import Numbers, Rates, fabric_of
from dropvote.simulator.faults import place_faults
from dropvote.simulator.production import Production
from dropvote.simulator.reports import Reports
from dropvote.simulator.scenario import Scenario, Traffic
from dropvote.simulator.traffic import ShortFlows
from dropvote.simulator.troubles.schedule import Happening, Schedule
from dropvote.topology import Link, Topology

START = 1_790_000_010  # a fixed time, so that a seed always gives the same bytes


class Truth(NamedTuple):
    """What is really wrong. A failed switch's links are among `links`."""

    links: dict[Link, float]  # with their drop rates, worst first
    switches: tuple[str, ...] = ()
    troubles: tuple[Happening, ...] = ()  # those that happen once

    def to_json(self) -> dict[str, Any]:
        troubles = {"troubles": [each.to_json() for each in self.troubles]} if self.troubles else {}
        return {
            "v": 1,
            "type": "truth",
            "failed": [
                {"from": source, "to": target, "drop_rate": rate}
                for (source, target), rate in self.links.items()
            ],
            "failed_switches": [{"name": name} for name in self.switches],
            **troubles,
        }


@dataclass(frozen=True)
class SimulatedEpoch:
    start: int
    end: int
    events: list[Event]  # in time order
    # For each flow that lost packets on a failed link: the one that dropped most, or several tied.
    causes: dict[Flow, tuple[Link, ...]]
    congested: frozenset[Link] = frozenset()  # whose queues overflow

    def evidence(self) -> Evidence:
        tally = Tally(self.start, self.end)
        tally.extend(self.events)
        return tally.evidence()


class _Reported(NamedTuple):
    """An epoch's events, and a row for each flow among them."""

    events: list[Event]
    five_tuples: list[Flow]
    routes: Numbers
    drops: Numbers


class Simulation:
    """Raises UserError when the scenario's faults do not fit in its fabric."""

    def __init__(self, scenario: Scenario, seed: int = 0) -> None:
        self.scenario, self.seed = scenario, seed
        self._fabric = fabric = fabric_of(scenario.clos)
        rng = np.random.default_rng(seed)
        failed, switches = place_faults(fabric, scenario.faults, rng)
        self._healthy_rates = np.append(rng.uniform(0, scenario.noise, scenario.clos.links), 0.0)
        self._rates = self._healthy_rates.copy()
        self._rates[list(failed)] = list(failed.values())
        model = Production if scenario.traffic is Traffic.PRODUCTION else ShortFlows
        self._traffic = model(fabric, scenario, rng)
        self._agents = Agents(fabric, scenario, rng)
        self.schedule = Schedule(fabric, scenario, seed)
        self._failed = {n: fabric.link(n) for n in sorted(failed, key=lambda n: -failed[n])}
        self.truth = Truth(
            {link: failed[number] for number, link in self._failed.items()},
            tuple(fabric.names[switch] for switch in switches),
            self.schedule.single,
        )

    @property
    def topology(self) -> Topology:
        """The same object for every simulation of one Clos, so an Analyzer can be reused."""
        return self._fabric.topology

    def epoch(
        self,
        number: int = 0,
        *,
        start: float = START,
        length: int = DEFAULT_EPOCH,
        repaired: bool = False,
        drained: bool = False,
    ) -> SimulatedEpoch:
        """Simulate the epoch that comes `number` after the one that holds the time `start`.

        Its traffic depends on the seed and `number` alone, and is the same for any `length`.
        With `repaired`, it has no faults and no troubles.
        With `drained`, the faults remain and nothing is seen to cross them.
        """
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(number,)))
        first = epoch_of(start, length) + number * length
        seconds = range(first, first + length)
        rates = self._healthy_rates if repaired else self._rates
        congested: list[int] = []
        if isinstance(self._traffic, Production):
            happenings = [] if repaired else self.schedule.felt_in(number)
            reported = self._production(
                self._traffic, number, rates, seconds, happenings, drained, rng
            )
            congested = np.flatnonzero(self._traffic.overflowing(number)).tolist()
        else:
            reported = self._short_flows(self._traffic, number, rates, seconds, drained, rng)
        events = sorted(reported.events, key=attrgetter("ts"))
        causes = {} if repaired else self._causes(reported)
        ports = frozenset(map(self._fabric.link, congested))
        return SimulatedEpoch(seconds.start, seconds.stop, events, causes, ports)

    def _production(
        self,
        traffic: Production,
        number: int,
        rates: Rates,
        seconds: range,
        happenings: list[Happening],
        drained: bool,
        rng: Generator,
    ) -> _Reported:
        rules = [rule for each in happenings for rule in each.effect.rules]
        sent = traffic.send(number, rates, rules, rng)
        routes = sent.connections.data.routes
        if drained:
            sent.erase(np.flatnonzero(np.isin(routes, list(self._failed)).any(axis=1)))
        reports = Reports(self._agents, sent, happenings, number, seconds)
        events = [*reports.flow_events(rates, rng), *reports.heartbeats(rng)]
        return _Reported(
            events, reports.five_tuples, routes[reports.rows], sent.drops[reports.rows]
        )

    def _short_flows(
        self,
        traffic: ShortFlows,
        number: int,
        rates: Rates,
        seconds: range,
        drained: bool,
        rng: Generator,
    ) -> _Reported:
        flows, sent = traffic.send(number, rates, rng)
        if drained:
            crossing = np.isin(flows.routes, list(self._failed)).any(axis=1)
            np.subtract.at(sent, flows.src[crossing], flows.segments[crossing])
            flows = flows.rows(np.flatnonzero(~crossing))
        five_tuples = self._agents.five_tuples(flows, rng)
        events = [
            *self._agents.flow_events(flows, five_tuples, rates, seconds, rng),
            *self._agents.heartbeats(sent, seconds),
        ]
        return _Reported(events, five_tuples, flows.routes, flows.drops)

    def _causes(self, flows: _Reported) -> dict[Flow, tuple[Link, ...]]:
        drops = flows.drops * np.isin(flows.routes, list(self._failed))
        rows, places = np.nonzero((drops > 0) & (drops == drops.max(axis=1, keepdims=True)))
        causes: dict[Flow, tuple[Link, ...]] = {}
        for row, link in zip(rows.tolist(), flows.routes[rows, places].tolist(), strict=True):
            flow = flows.five_tuples[row]
            causes[flow] = (*causes.get(flow, ()), self._failed[link])
        return causes

"""Total loss on the plain fabric model, as today's agents report it, for tests to shape by hand."""

from dataclasses import dataclass, field
from itertools import pairwise

import msgspec
import numpy as np

from dropvote.events import Heartbeat, Path, Retransmission
from dropvote.faults import Fault
from tests.support.model.connections import Watch, pool, report, tallied
from tests.support.model.fabric import LAB, START, address


@dataclass
class Stall:
    """What becomes of a flow that meets a total loss."""

    answered: int | None = None  # the hops of its trace, if not all
    hops: tuple = ()  # or else the switches that answered
    traced: bool = True
    report: dict = field(default_factory=dict)  # fields of its events, where they are not the usual
    path: dict = field(default_factory=dict)


def at_link(*links, **fields):
    """Stop the flows that cross some links, and half of those that go the other way, by ACKs."""

    def stops(connection):
        for place, link in enumerate(connection.links):
            if link in links:
                return Stall(place, **fields)
        if connection.port % 2 and any((far, near) in links for near, far in connection.links):
            return Stall(**fields)
        return None

    return stops


def at_switch(name, answers=False, share=1.0):
    def stops(connection):
        if name in connection.path and connection.port % 10 < 10 * share:
            return Stall(connection.path.index(name) - 1 + answers)
        return None

    return stops


def when(condition, **fields):
    return lambda connection: Stall(**fields) if condition(connection) else None


def bound_for(host, **fields):
    return when(lambda connection: connection.path[-1] == host, **fields)


def too_big_for(link):
    def stops(connection):
        if link not in connection.links:
            return None
        sizes = {"sized_hops": connection.links.index(link), "passing_size": 1400}
        return Stall(path={"probe_size": 1500, **sizes})

    return stops


def for_a_moment(stops):
    """Make the flows that something stops time out for three seconds, and go on."""

    def briefly(connection):
        if stall := stops(connection):
            stall.report |= {"stalled": False, "segments": 500, "timeouts": 3, "burst_seconds": 3.0}
        return stall

    return briefly


class Fleet(Watch):
    """Lasting connections, to which things happen epoch by epoch."""

    def __init__(self, seed=0, shape=LAB, flows=300, **traffic):
        super().__init__(seed, shape)
        self.connections = pool(seed, flows, shape=shape, **traffic)

    def live(self, *troubles, silent=(), faults=None, counters=None, extra=()):
        """Give the next epoch's ranking. `silent` hosts report nothing."""
        rng = np.random.default_rng([self.seed, 3, self.number])
        start, well, events = START + 30 * self.number, [], list(extra)
        for connection in self.connections:
            stall = next(filter(None, (trouble(connection) for trouble in troubles)), None)
            if stall:
                events += _stalled(connection, stall, start + 10 + rng.random() / 2)
            else:
                well.append(connection)
        events += report(well, faults, self.seed, self.number, heartbeats=False)
        for host in {connection.path[0] for connection in self.connections}:
            sent = sum(each.segments for each in well if each.path[0] == host)
            events.append(
                Heartbeat(start + 29, host, sent, 20_000, **(counters or {}).get(host, {}))
            )
        events = [event for event in events if event.host not in silent]
        self.result = self.analyzer.analyze(tallied(events), self.memory)
        self.number, self.memory = self.number + 1, self.result.memory
        return self.result.ranking

    def lives(self, epochs, *troubles, **conditions):
        return [self.live(*troubles, **conditions) for _ in range(epochs)]


def _stalled(connection, stall, ts):
    host, flow = connection.path[0], connection.flow
    usual = {"segments": 4, "spurious": 0, "stalled": True, "timeouts": 4, "burst_seconds": 6.0}
    yield Retransmission(ts, host, flow, 4, **usual | {"burst_at": ts} | stall.report)
    if stall.traced:
        hops = tuple(map(address, stall.hops)) or connection.hops[: stall.answered]
        yield Path(ts, host, flow, hops, **stall.path)


def looping(host, one, other):
    def stops(connection):
        if connection.path[-1] == host and (one, other) in pairwise(connection.path):
            return Stall(hops=(*connection.path[1:-1], one, other, one))
        return None

    return stops


def faults_of(ranking):
    return msgspec.convert(ranking["faults"], list[Fault])


def named(ranking):
    """Give each fault as its cause and its subjects."""
    return [f"{f.cause}: {' or '.join(sorted(map(str, f.subjects)))}" for f in faults_of(ranking)]


def repaired(ranking):
    """Tell whether something was at fault lately, and all of it is now repaired."""
    return {recovery["repaired"] for recovery in ranking["recoveries"]} == {True}

"""Lasting connections on the plain fabric model, epoch after epoch, for tests to shape by hand."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise

import numpy as np

from dropvote.analysis import Analyzer
from dropvote.events import Flow, Heartbeat, Path, Retransmission, Sample, epoch_of
from dropvote.evidence import Tally
from tests.support.model.fabric import LAB, START, World, address, topology

LEAST_RTT = 2e-5


@dataclass
class Connection:
    path: list
    port: int
    segments: int  # in each epoch
    rate: float = 0.0  # of its own losses, beside the links'
    lost: int = 0  # in each epoch, beside those by chance
    spurious: int = 0
    delay: float = 5e-5
    stalled: bool = False  # whatever its path drops

    def __post_init__(self):
        self.links = list(pairwise(self.path))
        self.flow = Flow(address(self.path[0]), self.port, address(self.path[-1]), 443)
        self.hops = tuple(map(address, self.path[1:-1]))


def pool(seed, flows=300, segments=1000, noise=5e-5, spread=0.3, shape=LAB, receivers=None):
    """Give connections between random hosts. `spread` is that of the log of their own rates."""
    rng = np.random.default_rng([seed, 1])
    world = World(shape, flows=flows, receivers=receivers)
    return [
        Connection(
            world._path(source, destination, *ways[:3]),
            port,
            segments * percent // 100,
            noise * rng.lognormal(-(spread**2) / 2, spread),
            delay=5e-5 * rng.lognormal(0, 0.3),
        )
        for port, (source, destination, percent, *ways) in enumerate(world._flows(rng), 1000)
    ]


def over(link, connections):
    return [connection for connection in connections if link in connection.links]


def avoiding(link, connections):
    return [connection for connection in connections if link not in connection.links]


def unlucky(like, count, number):
    """Give short flows that are new in an epoch and lose a packet each, on others' paths."""
    return [
        replace(like[n % len(like)], port=9000 + n, segments=300, lost=1)
        for n in range(number * count, (number + 1) * count)
    ]


def report(connections, faults=None, seed=0, number=0, samples=10, old=False, heartbeats=True):
    """Give an epoch's events. `old` agents send no samples, spurious counts or round-trip times."""
    rng, faults = np.random.default_rng([seed, 2, number]), faults or {}
    ts, events, sent = START + 30 * number + 1, [], Counter()
    for connection in connections:
        sent[connection.path[0]] += connection.segments
    for each in connections:
        host, segments, hops, stalled = each.path[0], each.segments, each.hops, each.stalled
        rate = each.rate
        for place, link in enumerate(each.links):
            rate += faults.get(link, 0)
            if faults.get(link) == 1:
                hops, stalled = hops[:place], True
        count = int(rng.binomial(segments, min(rate, 0.9))) + each.lost + each.spurious
        if stalled:
            count = segments = 2
        measured = () if old else (each.spurious, LEAST_RTT + each.delay, LEAST_RTT)
        if count:
            events.append(Retransmission(ts, host, each.flow, count, segments, None, *measured))
            events.append(Path(ts, host, each.flow, hops))
        chance = min(samples * segments / sent[host], 1)
        if rng.random() < chance and not old:
            events.append(Sample(ts, host, each.flow, hops, segments, 1 / chance, *measured[1:]))
    return events + [Heartbeat(ts, *total) for total in sent.items() if heartbeats]


def tallied(events, length=30):
    start = epoch_of(events[0].ts, length)
    tally = Tally(start, start + length)
    tally.extend(events)
    return tally.evidence()


@cache
def analyzer(shape=LAB):
    return Analyzer(topology(shape))


class Watch:
    """Analyses one epoch after another, and hands the memory on."""

    def __init__(self, seed=0, shape=LAB):
        self.seed, self.analyzer, self.number, self.memory = seed, analyzer(shape), 0, b""

    def epoch(self, connections, faults=None, **agents):
        events = report(connections, faults, self.seed, self.number, **agents)
        result = self.analyzer.analyze(tallied(events), self.memory)
        self.number, self.memory = self.number + 1, result.memory
        return result.ranking

    def epochs(self, count, connections, faults=None, **agents):
        return [self.epoch(connections, faults, **agents) for _ in range(count)]

    def wait(self, seconds):
        self.number += seconds // 30


def links(entries):
    return {(entry["from"], entry["to"]) for entry in entries}


def blamed(ranking):
    """Give the links and the switches that are blamed."""
    return links(ranking["blamed"]) | {switch["name"] for switch in ranking["blamed_switches"]}


def repairs(ranking):
    """Say of each link that was blamed lately whether it is repaired."""
    return {(entry["from"], entry["to"]): entry["repaired"] for entry in ranking["recovering"]}

"""One epoch's flows and the packets that they lose."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from dropvote.simulator.fabric import Fabric, Numbers, Rates
from dropvote.simulator.scenario import Scenario

MAX_BURST = 500  # needless retransmissions of one bursty flow
_FLOWS_AT_ONCE = 100_000  # keeps the arrays in the processor's cache, and memory flat


class LossyFlows(NamedTuple):
    """The flows that lost a packet, a row each, in order of their source."""

    src: Numbers
    dst: Numbers
    serial: Numbers  # among all the flows of its source
    routes: Numbers  # six links
    drops: Numbers  # on each of those links
    retransmitted: Numbers
    segments: Numbers


def send_traffic(
    fabric: Fabric, scenario: Scenario, rates: Rates, hot_racks: Numbers, rng: Generator
) -> tuple[LossyFlows, Numbers]:
    """Give the flows that lost packets, and the segments that each host sent.

    `rates` has each link's drop rate, then a zero for NO_LINK.
    """
    sent = np.zeros(fabric.clos.hosts, np.int64)
    batches = []
    for src, serial in _open_flows(scenario, rng):
        dst = _destinations(scenario, src, hot_racks, rng)
        routes = fabric.route(src, dst, rng)
        packets = rng.integers(*scenario.packets_per_flow, size=len(src), endpoint=True)
        lost = rng.binomial(packets, 1 - (1 - rates[routes]).prod(axis=1))
        hit = np.flatnonzero(lost)
        drops = _share_among_links(lost[hit], rates[routes[hit]], rng)
        needless = _bursts(len(hit), scenario.bursty_share, rng)
        packets[hit] += needless
        np.add.at(sent, src, packets)
        batches.append(
            (
                src[hit],
                dst[hit],
                serial[hit],
                routes[hit],
                drops,
                lost[hit] + needless,
                packets[hit],
            )
        )
    return LossyFlows(*map(np.concatenate, zip(*batches, strict=True))), sent


def _open_flows(scenario: Scenario, rng: Generator) -> Iterator[tuple[Numbers, Numbers]]:
    """Yield each flow's source and serial number, some hosts at a time."""
    step = max(1, _FLOWS_AT_ONCE // scenario.flows_per_host[1])
    for first in range(0, scenario.clos.hosts, step):
        hosts = np.arange(first, min(first + step, scenario.clos.hosts))
        counts = rng.integers(*scenario.flows_per_host, size=len(hosts), endpoint=True)
        serial = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
        yield np.repeat(hosts, counts), serial


def _destinations(scenario: Scenario, src: Numbers, hot_racks: Numbers, rng: Generator) -> Numbers:
    """Choose a host in another rack for each flow."""
    clos, size = scenario.clos, len(src)
    own = src // clos.hosts_per_tor
    racks = (own + rng.integers(1, clos.racks, size=size)) % clos.racks
    if len(hot_racks):
        hot = rng.choice(hot_racks, size)
        racks = np.where((rng.random(size) < scenario.hot_share) & (hot != own), hot, racks)
    hosts: Numbers = racks * clos.hosts_per_tor + rng.integers(clos.hosts_per_tor, size=size)
    return hosts


def _share_among_links(lost: Numbers, rates: Rates, rng: Generator) -> Numbers:
    """Say where each flow's packets fell. A link can drop only those that reach it."""
    weights = rates.copy()
    weights[:, 1:] *= (1 - rates[:, :-1]).cumprod(axis=1)
    return rng.multinomial(lost, weights / weights.sum(axis=1, keepdims=True))


def _bursts(flows: int, share: float, rng: Generator) -> Numbers:
    """After a timeout TCP may resend a whole window, so bursts are log-uniform in size."""
    sizes = (MAX_BURST ** rng.random(flows)).astype(np.int64)
    return np.where(rng.random(flows) < share, sizes, 0)

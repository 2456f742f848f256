"""Short flows that are all new in each epoch: the paper's traffic, and Flock's."""

from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

from dropvote.simulator.fabric import Fabric, Numbers, Rates
from dropvote.simulator.flows import Flows, lost_on_route, sample_weights, share_among_links
from dropvote.simulator.scenario import Scenario, Traffic

MAX_BURST = 500  # needless retransmissions of one bursty flow
_FLOWS_AT_ONCE = 100_000  # keeps the arrays in the processor's cache, and memory flat

# Flock's sizes (Harsh et al., arXiv 2305.03348): Pareto, from 9,752 bytes to 100 MiB.
_PARETO_SHAPE, _LEAST_PACKETS, _MOST_PACKETS = 1.05, 9752 / 1500, 100 * 2**20 / 1500


class ShortFlows:
    def __init__(self, fabric: Fabric, scenario: Scenario, rng: Generator) -> None:
        self._fabric, self._scenario = fabric, scenario
        self._hot_racks = rng.choice(scenario.clos.racks, scenario.hot_tors, replace=False)

    def send(self, number: int, rates: Rates, rng: Generator) -> tuple[Flows, Numbers]:
        """Give the flows that retransmitted or were sampled, and the segments of each host.

        `rates` has each link's drop rate, then a zero for NO_LINK.
        """
        fabric, scenario = self._fabric, self._scenario
        sent = np.zeros(fabric.clos.hosts, np.int64)
        batches = []
        for src, serial in self._open_flows(rng):
            dst = self._destinations(src, rng)
            routes = fabric.route(src, dst, rng.integers)
            packets = self._sizes(len(src), rng)
            lost = lost_on_route(packets, rates[routes], rng)
            hit = np.flatnonzero(lost)
            drops = np.zeros_like(routes)
            drops[hit] = share_among_links(lost[hit], rates[routes[hit]], rng)
            needless = _bursts(len(hit), scenario.bursty_share, rng)
            packets[hit] += needless
            lost[hit] += needless
            np.add.at(sent, src, packets)
            weight = sample_weights(src, packets, scenario.samples_per_host, rng)
            flows = Flows(src, dst, serial, routes, drops, lost, packets, weight)
            batches.append(flows.rows(np.flatnonzero(lost + weight)))
        return Flows.joined(batches), sent

    def _open_flows(self, rng: Generator) -> Iterator[tuple[Numbers, Numbers]]:
        """Yield each flow's source and serial number, some hosts at a time."""
        scenario, clos = self._scenario, self._scenario.clos
        step = max(1, _FLOWS_AT_ONCE // scenario.flows_per_host[1])
        for first in range(0, clos.hosts, step):
            hosts = np.arange(first, min(first + step, clos.hosts))
            counts = rng.integers(*scenario.flows_per_host, size=len(hosts), endpoint=True)
            if scenario.traffic is Traffic.FLOCK:  # its hot racks send more too
                hot = np.isin(hosts // clos.hosts_per_tor, self._hot_racks)
                extra = hot * scenario.hot_share * clos.racks / max(scenario.hot_tors, 1)
                counts = rng.poisson(counts * (1 - scenario.hot_share + extra))
            serial = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
            yield np.repeat(hosts, counts), serial

    def _destinations(self, src: Numbers, rng: Generator) -> Numbers:
        """Choose a host in another rack for each flow."""
        clos, size = self._scenario.clos, len(src)
        own = src // clos.hosts_per_tor
        racks = (own + rng.integers(1, clos.racks, size=size)) % clos.racks
        if len(self._hot_racks):
            hot = rng.choice(self._hot_racks, size)
            to_hot = rng.random(size) < self._scenario.hot_share
            racks = np.where(to_hot & (hot != own), hot, racks)
        hosts: Numbers = racks * clos.hosts_per_tor + rng.integers(clos.hosts_per_tor, size=size)
        return hosts

    def _sizes(self, flows: int, rng: Generator) -> Numbers:
        if self._scenario.traffic is Traffic.FLOCK:
            sizes = _LEAST_PACKETS * (1 + rng.pareto(_PARETO_SHAPE, flows))
            return np.ceil(np.minimum(sizes, _MOST_PACKETS)).astype(np.int64)
        return rng.integers(*self._scenario.packets_per_flow, size=flows, endpoint=True)


def _bursts(flows: int, share: float, rng: Generator) -> Numbers:
    """After a timeout TCP may resend a whole window, so bursts are log-uniform in size."""
    sizes = (MAX_BURST ** rng.random(flows)).astype(np.int64)
    return np.where(rng.random(flows) < share, sizes, 0)

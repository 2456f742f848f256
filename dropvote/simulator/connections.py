"""Production's connections: pooled and skewed, with short ones beside them.

A connection keeps its ends, path, rate and temper for as long as it lasts. Those come from a hash
of its identity, so any epoch can be simulated without the ones before it.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.random import Generator

from dropvote.simulator.fabric import NO_LINK, Fabric, Mask, Numbers, Rates
from dropvote.simulator.flows import EPOCH, FIRST_PORT, PORTS, SERVICES, source_ports
from dropvote.simulator.scenario import Scenario
from dropvote.simulator.traits import Traits

# A pair is the median of a log-normal distribution, and the deviation of its log.
SEGMENTS_PER_HOST = 250_000  # in an epoch, on average: 100 Mbit/s
POOLED = 40  # lasting connections of each host. Its short flows are the scenario's.
_LIFETIME = (60, 1.0)  # of a lasting connection, in epochs
_RACK_SPREAD, _HOST_SPREAD = 0.5, 0.6  # as senders, and again as receivers
_CONNECTION_SPREAD, EPOCH_SPREAD = 1.6, 0.4  # of a lasting connection's traffic
_SHORT_FLOW = (30, 1.3)  # segments
IN_RACK = 0.13  # the share of traffic (Roy et al., SIGCOMM 2015)

_OWN_LOSS = (1.5e-5, 0.8)  # with the links' noise, most paths lose 1e-5 to 1e-4 (Pingmesh, 2015)
_SPURIOUS = (2e-5, 1.3)  # needless retransmissions a segment
_USUAL_DELAY = (4e-5, 0.8)  # seconds

PODS_PER_HOST, SITES = 4, 3
_REPLIES = 0.4  # the share of flows that a server sends to its client
_OTHER_PORTS = 0.4  # the share of a host's clients that use another than its main port
_LARGE = 0.8  # the share of flows that fill their packets
_REQUEST = 10  # the segments that a lasting connection sends at a time
# The seconds after which applications give up, all equally likely. The last ones are Linux's own.
_PATIENCE, _CONNECT_TIMEOUT = np.array([5, 10, 30, 60, 924.0]), np.array([2, 5, 10, 30, 127.0])
_PORTS_PER_SLOT = 256
_SERVICE_PORTS = np.array(list(SERVICES))


def main_port(host: Numbers) -> Numbers:
    return _SERVICE_PORTS[host % len(SERVICES)]


def serves_one_port(host: Numbers) -> Mask:
    return np.equal(host % 3, 0)


class Packets(NamedTuple):
    """What the fabric sees of some flows, in one direction."""

    src: Numbers
    dst: Numbers
    src_pod: Numbers  # as in `Fabric.address`
    dst_pod: Numbers
    sport: Numbers
    dport: Numbers
    routes: Numbers  # six links
    large: Mask
    slot: Numbers  # among the connections of their source, or -1

    def rows(self, rows: Numbers) -> Self:
        return type(self)(*(column[rows] for column in self))  # type: ignore[arg-type]

    def answered(self, routes: Numbers) -> Self:
        """Give the ACKs that come back by these routes."""
        ends = (self.dst, self.src, self.dst_pod, self.src_pod, self.dport, self.sport)
        return type(self)(*ends, routes, np.zeros(len(routes), bool), np.full(len(routes), -1))


@dataclass
class Connections:
    """A row for each connection of an epoch, in order of their source. Times are in seconds."""

    data: Packets
    acks: Packets
    pooled: Mask
    reply: Mask  # its other end opened it
    segments: Numbers  # that it would send on a perfect network
    born: Rates
    pause: Rates  # from any moment until it next sends
    patience: Rates  # with a stall
    connect_timeout: Rates
    own_loss: Rates
    nervousness: Rates  # needless retransmissions a segment
    delay: Rates  # its usual smoothed RTT less its least


class Population:
    """All the connections that a fabric's hosts ever have."""

    def __init__(self, fabric: Fabric, scenario: Scenario, key: int, rng: Generator) -> None:
        self._fabric, self._scenario, self._key, clos = fabric, scenario, key, scenario.clos

        def by_host() -> Rates:
            racks = np.repeat(rng.lognormal(0, _RACK_SPREAD, clos.racks), clos.hosts_per_tor)
            factors: Rates = racks * rng.lognormal(0, _HOST_SPREAD, clos.hosts)
            return factors / float(factors.mean())

        self._sends, self.popularity = SEGMENTS_PER_HOST * by_host(), by_host()
        self._receives = np.append(0, np.cumsum(self.popularity))
        self._slots = POOLED + scenario.flows_per_host[1]
        self._src, self._slot = np.divmod(np.arange(clos.hosts * self._slots), self._slots)
        self._pooled = self._slot < POOLED
        self._lifetime = self._age = np.ones_like(self._src)

    def draw_lifetimes(self, rng: Generator) -> None:
        """Until this is called, every connection lasts for one epoch."""
        lifetimes = rng.lognormal(np.log(_LIFETIME[0]), _LIFETIME[1], len(self._src))
        self._lifetime = np.where(self._pooled, np.ceil(lifetimes), 1).astype(np.int64)
        self._age = rng.integers(self._lifetime)

    def connections(self, number: int, rng: Generator) -> Connections:
        src, slot, pooled = self._src, self._slot, self._pooled
        generation = (number + self._age) // self._lifetime
        traits = Traits(self._key, src, slot, generation)
        habits = Traits(self._key + 2, src, slot, generation)
        dst, src_pod, dst_pod = self._ends(self._destinations(traits), habits)
        routes, back = self._routes(src, dst, dst_pod, traits)

        usual = traits.lognormal(1 / POOLED, _CONNECTION_SPREAD) * self._sends[src]
        usual /= np.exp((_CONNECTION_SPREAD**2 + EPOCH_SPREAD**2) / 2)
        lasting = usual * rng.lognormal(0, EPOCH_SPREAD, len(src))
        segments = np.ceil(np.where(pooled, lasting, traits.lognormal(*_SHORT_FLOW)))

        serial = slot + generation % _PORTS_PER_SLOT * self._slots
        sport, dport = source_ports(src, serial), main_port(dst)
        reply = np.zeros(len(src), bool)
        if self._scenario.workloads:
            reply = (habits.uniform() < _REPLIES) & (dst_pod >= 0)
            server = np.where(reply, src, dst)
            other = (habits.uniform() < _OTHER_PORTS) & ~serves_one_port(server)
            served = main_port(server + other * (1 + habits.below(2)))
            sport, dport = np.where(reply, served, sport), np.where(reply, sport, served)

        large = habits.uniform() < _LARGE
        data = Packets(src, dst, src_pod, dst_pod, sport, dport, routes, large, slot)
        moment = habits.uniform()
        first_epoch = generation * self._lifetime - self._age
        return Connections(
            data,
            data.answered(back),
            pooled,
            reply,
            segments.astype(np.int64),
            born=EPOCH * (first_epoch + ~pooled * moment),
            pause=pooled * moment * EPOCH / (1 + usual / _REQUEST),
            patience=_PATIENCE[habits.below(len(_PATIENCE))],
            connect_timeout=_CONNECT_TIMEOUT[habits.below(len(_CONNECT_TIMEOUT))],
            own_loss=traits.lognormal(*_OWN_LOSS),
            nervousness=traits.lognormal(*_SPURIOUS),
            delay=traits.lognormal(*_USUAL_DELAY),
        )

    def reconnect(self, connections: Connections, rows: Numbers, number: int) -> None:
        """Open these anew in an epoch. Each gets another port, and so ECMP picks its path again."""
        data = connections.data
        again = data.rows(rows)
        traits = Traits(self._key + 3, again.src, again.slot, np.full(len(rows), number))
        routes = self._routes(again.src, again.dst, again.dst_pod, traits)
        data.routes[rows], connections.acks.routes[rows] = routes
        port, reply = FIRST_PORT + PORTS + traits.below(4000), connections.reply[rows]
        data.sport[rows] = np.where(reply, again.sport, port)  # the ACKs share these arrays
        data.dport[rows] = np.where(reply, port, again.dport)
        connections.born[rows] = EPOCH * (number + traits.uniform() / 2)

    def _routes(
        self, src: Numbers, dst: Numbers, dst_pod: Numbers, traits: Traits
    ) -> tuple[Numbers, Numbers]:
        """Give the ways there and back. Other sites are reached through the top tier."""
        there = self._fabric.route(src, dst, traits.below)
        back = self._fabric.route(dst, src, traits.below)
        there[dst_pod < 0, 3:] = back[dst_pod < 0, :3] = NO_LINK
        return there, back

    def _ends(self, dst: Numbers, habits: Traits) -> tuple[Numbers, Numbers, Numbers]:
        """Give the destinations, and the pods at each end."""
        scenario, clos = self._scenario, self._scenario.clos
        src_pod = dst_pod = np.zeros_like(dst)
        if scenario.pods:
            in_pods = habits.uniform() < 0.5
            src_pod, dst_pod = (in_pods * (1 + habits.below(PODS_PER_HOST)) for _ in range(2))
        if scenario.outside_share:
            leaves = habits.uniform() < scenario.outside_share
            far = (self._src + clos.hosts // clos.pods) % clos.hosts  # only to be routed upward
            dst, src_pod = np.where(leaves, far, dst), src_pod * ~leaves
            dst_pod = np.where(leaves, -1 - habits.below(SITES), dst_pod)
        return dst, src_pod, dst_pod

    def _destinations(self, traits: Traits) -> Numbers:
        """Choose receivers by their popularity, in the sender's rack or outside it."""
        rack = self._fabric.clos.hosts_per_tor
        first = self._src // rack * rack
        local = (traits.uniform() < IN_RACK) & (rack > 1)
        edges = self._receives
        low, high = (
            np.where(local, edges[first], 0),
            np.where(local, edges[first + rack], edges[-1]),
        )
        skip_from = np.where(local, edges[self._src], edges[first])
        skipped = np.where(local, edges[self._src + 1], edges[first + rack]) - skip_from
        place = low + traits.uniform() * (high - low - skipped)
        hosts: Numbers = np.searchsorted(edges, place + skipped * (place >= skip_from), "right") - 1
        return hosts

"""Production's traffic: pooled, skewed, with needless retransmissions and congestion.

A connection keeps its ends, path, rate and temper for as long as it lasts. Those come from a hash
of its identity, so any epoch can be simulated without the ones before it.
"""

from itertools import count

import numpy as np
from numpy.random import Generator
from scipy.special import ndtri

from dropvote.simulator.fabric import Fabric, Numbers, Rates
from dropvote.simulator.flows import Flows, lost_on_route, sample_weights, share_among_links
from dropvote.simulator.scenario import Scenario

# A pair is the median of a log-normal distribution, and the deviation of its log.
SEGMENTS_PER_HOST = 250_000  # in an epoch, on average: 100 Mbit/s
POOLED = 40  # lasting connections of each host. Its short flows are the scenario's.
_LIFETIME = (60, 1.0)  # of a lasting connection, in epochs
_RACK_SPREAD, _HOST_SPREAD = 0.5, 0.6  # as senders, and again as receivers
_CONNECTION_SPREAD, _EPOCH_SPREAD = 1.6, 0.4  # of a lasting connection's traffic
_SHORT_FLOW = (30, 1.3)  # segments
IN_RACK = 0.13  # the share of traffic (Roy et al., SIGCOMM 2015)

# With the links' noise, this gives most paths 1e-5 to 1e-4 (Pingmesh, SIGCOMM 2015).
_OWN_LOSS = (1.5e-5, 0.8)
_BURSTY, _BURST = 0.03, 40  # the share of lossy flows that time out, and the most that they resend

_SPURIOUS = (2e-5, 1.3)  # needless retransmissions a segment, by connection
_SLOW_RECEIVERS, _SLOWNESS = 0.1, 10.0  # a share of hosts, and their factor on that
_SPURIOUS_PER_LOST_ACK = 0.02
_REPORTED = 0.9  # the share of needless retransmissions that a DSACK tells of

_BUSY_PORTS = 0.05  # the share of hosts, the busiest receivers, whose ports overflow at times
_BUSY_TRUNKS = 0.005  # the same of all other links
_SPELL, _OVERFLOWING = 4, 0.3  # the epochs of a spell, and the share of spells that are bad
_CONGESTION = (5e-4, 1.0)  # loss in a bad spell, by port and again by flow
_CAUGHT = 0.6  # the share of a port's flows that meet its bursts
_QUEUE_SHOWS = 0.85  # the share of those whose smoothed RTT still shows the queue when it is read
_USUAL_DELAY, _QUEUE_DELAY = (4e-5, 0.8), (1e-3, 0.6)  # seconds

_STALLED_RATE, _MOST_RETRIES = 0.9, 3  # past this loss a flow only retries, so often an epoch
_PORTS_PER_SLOT = 256


def _mix(values: Numbers) -> Numbers:
    """SplitMix64's finaliser."""
    bits = values.astype(np.uint64)
    bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9
    bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EB
    return (bits ^ (bits >> 31)).astype(np.int64)


class _Traits:
    """Random numbers that depend on identities alone. Each call draws their next trait."""

    def __init__(self, key: int, *identity: Numbers) -> None:
        self._state = np.full(len(identity[0]), key)
        for part in identity:
            self._state = _mix(self._state + part)
        self._trait = count(1)

    def uniform(self) -> Rates:
        bits = _mix(self._state + (next(self._trait) << 40)) & (2**52 - 1)
        return (bits + 0.5) / 2**52

    def below(self, high: int, *, size: int = 0) -> Numbers:
        return (self.uniform() * high).astype(np.int64)

    def lognormal(self, median: float, spread: float) -> Rates:
        values: Rates = median * np.exp(spread * ndtri(self.uniform()))
        return values


class Production:
    def __init__(self, fabric: Fabric, scenario: Scenario, rng: Generator) -> None:
        self._fabric, self._scenario, clos = fabric, scenario, scenario.clos
        self._key = int(rng.integers(2**62))

        def by_host() -> Rates:
            racks = np.repeat(rng.lognormal(0, _RACK_SPREAD, clos.racks), clos.hosts_per_tor)
            factors: Rates = racks * rng.lognormal(0, _HOST_SPREAD, clos.hosts)
            return factors / float(factors.mean())

        self._sends, popularity = SEGMENTS_PER_HOST * by_host(), by_host()
        self._receives = np.append(0, np.cumsum(popularity))
        self._slowness = np.where(rng.random(clos.hosts) < _SLOW_RECEIVERS, _SLOWNESS, 1.0)
        busy = np.zeros(clos.links + 1, bool)
        trunks = np.flatnonzero(np.minimum(fabric.sources, fabric.targets) >= clos.hosts)
        busy[trunks] = rng.random(len(trunks)) < _BUSY_TRUNKS
        busy[fabric.cables + np.argsort(-popularity)[: round(_BUSY_PORTS * clos.hosts)]] = True
        self.busy_ports: Numbers = np.flatnonzero(busy)

        slots = POOLED + scenario.flows_per_host[1]
        self._src, self._slot = np.divmod(np.arange(clos.hosts * slots), slots)
        self._pooled = self._slot < POOLED
        lifetimes = rng.lognormal(np.log(_LIFETIME[0]), _LIFETIME[1], len(self._src))
        self._lifetime = np.where(self._pooled, np.ceil(lifetimes), 1).astype(np.int64)
        self._age = rng.integers(self._lifetime)

    def overflowing(self, number: int) -> Rates:
        """Give the rate at which each link's queue drops in an epoch, then a zero for NO_LINK."""
        ports = self.busy_ports
        spell = _Traits(self._key + 1, ports, (number + ports) // _SPELL)
        rates = np.zeros(self._fabric.clos.links + 1)
        rates[ports] = (spell.uniform() < _OVERFLOWING) * spell.lognormal(*_CONGESTION)
        return rates

    def send(self, number: int, rates: Rates, rng: Generator) -> tuple[Flows, Numbers]:
        """As `ShortFlows.send`."""
        src, size = self._src, len(self._src)
        generation = (number + self._age) // self._lifetime
        traits = _Traits(self._key, src, self._slot, generation)
        dst = self._destinations(traits)
        routes = self._fabric.route(src, dst, traits.below)
        back = self._fabric.route(dst, src, traits.below)
        segments = self._sizes(traits, rng)

        lost = lost_on_route(segments, rates[routes], rng)
        drops = np.zeros_like(routes)
        hit = np.flatnonzero(lost)
        drops[hit] = share_among_links(lost[hit], rates[routes[hit]], rng)
        queue = self.overflowing(number)[routes].sum(axis=1) * (rng.random(size) < _CAUGHT)
        own = traits.lognormal(*_OWN_LOSS)
        other = own if self._scenario.lasting_loss else rng.permutation(own)
        other = other + queue * rng.lognormal(0, _CONGESTION[1], size)
        lost += rng.binomial(segments, np.minimum(other, 0.5))
        lost += (lost > 0) * (rng.random(size) < _BURSTY) * rng.integers(_BURST, size=size)

        acks_lost = 1 - (1 - rates[back]).prod(axis=1)
        nervous = traits.lognormal(*_SPURIOUS) * self._slowness[dst]
        needless = rng.poisson(segments * (nervous + _SPURIOUS_PER_LOST_ACK * acks_lost))
        retransmitted, spurious = lost + needless, rng.binomial(needless, _REPORTED)
        segments += retransmitted

        stalled = np.flatnonzero(np.maximum(rates[routes].max(axis=1), acks_lost) > _STALLED_RATE)
        retries = rng.integers(1, _MOST_RETRIES, len(stalled), endpoint=True)
        retransmitted[stalled], segments[stalled], spurious[stalled] = retries, retries, 0
        drops[stalled] = np.minimum(drops[stalled], retries[:, None])

        delay = traits.lognormal(*_USUAL_DELAY) * rng.lognormal(0, _EPOCH_SPREAD, size)
        queued = (queue > 0) & (rng.random(size) < _QUEUE_SHOWS)
        delay += queued * rng.lognormal(np.log(_QUEUE_DELAY[0]), _QUEUE_DELAY[1], size)
        weight = sample_weights(src, segments, self._scenario.samples_per_host, rng)
        slots = POOLED + self._scenario.flows_per_host[1]
        serial = self._slot + generation % _PORTS_PER_SLOT * slots
        counts = (retransmitted, segments, spurious)
        flows = Flows(src, dst, serial, routes, drops, *counts, delay, weight)
        sent = np.bincount(src, segments).astype(np.int64)
        return flows.rows(np.flatnonzero(retransmitted + weight)), sent

    def _destinations(self, traits: _Traits) -> Numbers:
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

    def _sizes(self, traits: _Traits, rng: Generator) -> Numbers:
        share = traits.lognormal(1 / POOLED, _CONNECTION_SPREAD)
        share *= rng.lognormal(0, _EPOCH_SPREAD, len(share))
        share /= np.exp((_CONNECTION_SPREAD**2 + _EPOCH_SPREAD**2) / 2)
        short = traits.lognormal(*_SHORT_FLOW)
        sizes = np.where(self._pooled, share * self._sends[self._src], short)
        segments: Numbers = np.ceil(sizes).astype(np.int64)
        return segments

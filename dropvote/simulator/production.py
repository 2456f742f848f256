"""What production's connections send and lose: to links, queues and troubles, and needlessly."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from dropvote.simulator.connections import EPOCH_SPREAD, Connections, Population
from dropvote.simulator.fabric import NO_LINK, Fabric, Mask, Numbers, Rates
from dropvote.simulator.flows import EPOCH, lost_on_route, sample_weights, share_among_links
from dropvote.simulator.scenario import Scenario
from dropvote.simulator.traits import Traits
from dropvote.simulator.troubles.rules import Rule
from dropvote.simulator.troubles.stalls import SYN_RETRIES, Stalls, given_up, stalls_of

_BURSTY, _BURST = 0.03, 40  # the share of lossy flows that time out, and the most that they resend
_TAIL = 3  # the last segments of a short flow, whose loss only a timer finds

_SLOW_RECEIVERS, _SLOWNESS = 0.1, 10.0  # a share of hosts, and their factor on needless ones
_SPURIOUS_PER_LOST_ACK = 0.02
_REPORTED = 0.9  # the share of needless retransmissions that a DSACK tells of

_SPELL, _OVERFLOWING = 4, 0.3  # the epochs of a spell, and the share of spells that are bad
_LOSS_SPREAD, _DELAY_SPREAD = 1.0, 0.6  # of the logs. Loss varies by port, and again by flow.
_CAUGHT = 0.6  # the share of a port's flows that meet its bursts

_STALLED_RATE, _MOST_RETRIES = 0.9, 3  # past this loss a flow only retries, so often an epoch
_RTT_PER_LINK, _WAN_RTT = 2e-5, 0.01  # seconds
_ACKS_PER_SEGMENT = 0.5


class HostCounts(NamedTuple):
    """What each host counts in an epoch, as in a Heartbeat."""

    received: Rates
    dropped_in: Rates
    nic_errors: Rates


@dataclass
class Sent:
    """An epoch of traffic, with a row for each connection."""

    connections: Connections
    stalls: Stalls  # with the timeouts and SYNs that partial loss causes too
    drops: Numbers  # on each link of its route, by the links' own rates
    lost: Numbers  # retransmissions, but for the retries of `stalls`
    spurious: Numbers  # of all retransmissions, those that the receiver said that it already had
    segments: Numbers
    rtt: Rates
    min_rtt: Rates
    weight: Rates  # as a sample, or 0
    hosts: HostCounts

    def erase(self, rows: Numbers) -> None:
        """Have some connections send and lose nothing."""
        for column in (self.lost, self.spurious, self.segments, self.drops, self.weight):
            column[rows] = 0
        self.stalls.timeouts[rows] = self.stalls.retries[rows] = self.stalls.stalled[rows] = 0


class _Harm(NamedTuple):
    """What troubles that drop a share of packets do to each connection."""

    data: Rates
    acks: Rates
    syns: Rates
    queue: Rates  # seconds


class Production:
    def __init__(self, fabric: Fabric, scenario: Scenario, rng: Generator) -> None:
        self._fabric, self._scenario, clos = fabric, scenario, scenario.clos
        self._key = int(rng.integers(2**62))
        self._population = Population(fabric, scenario, self._key, rng)
        self._slowness = np.where(rng.random(clos.hosts) < _SLOW_RECEIVERS, _SLOWNESS, 1.0)
        busy, congestion = np.zeros(clos.links + 1, bool), scenario.congestion
        trunks = np.flatnonzero(np.minimum(fabric.sources, fabric.targets) >= clos.hosts)
        busy[trunks] = rng.random(len(trunks)) < congestion.trunks
        busiest = np.argsort(-self._population.popularity)[: round(congestion.ports * clos.hosts)]
        busy[fabric.cables + busiest] = True
        self.busy_ports: Numbers = np.flatnonzero(busy)
        self._population.draw_lifetimes(rng)

    def overflowing(self, number: int) -> Rates:
        """Give the rate at which each link's queue drops in an epoch, then a zero for NO_LINK."""
        ports = self.busy_ports
        spell = Traits(self._key + 1, ports, (number + ports) // _SPELL)
        rates = np.zeros(self._fabric.clos.links + 1)
        bad = spell.uniform() < _OVERFLOWING
        rates[ports] = bad * spell.lognormal(self._scenario.congestion.loss, _LOSS_SPREAD)
        return rates

    def send(self, number: int, rates: Rates, rules: Sequence[Rule], rng: Generator) -> Sent:
        """`rates` has each link's own drop rate, then a zero for NO_LINK."""
        now, scenario = number * EPOCH, self._scenario
        connections = self._population.connections(number, rng)
        self._population.reconnect(connections, given_up(connections, rules, now), number)
        stalls = stalls_of(connections, rules, now)
        data, size = connections.data, len(connections.born)
        segments = np.ceil(connections.segments * stalls.live).astype(np.int64)
        hosts = self._received(connections, segments)
        harm = self._harm(connections, segments, rules, now, hosts)

        on_route, overflowing = rates[data.routes], self.overflowing(number)[data.routes]
        lost = lost_on_route(segments, on_route, rng)
        drops = np.zeros_like(data.routes)
        hit = np.flatnonzero(lost)
        drops[hit] = share_among_links(lost[hit], on_route[hit], rng)
        queue = overflowing.sum(axis=1) * (rng.random(size) < _CAUGHT)
        own = connections.own_loss
        other = own if scenario.lasting_loss else rng.permutation(own)
        other = other + queue * rng.lognormal(0, _LOSS_SPREAD, size) + harm.data
        lost += rng.binomial(segments, np.minimum(other, 0.5))
        bursty = (lost > 0) & (rng.random(size) < _BURSTY)
        lost += bursty * rng.integers(_BURST, size=size)

        acks_lost = 1 - (1 - rates[connections.acks.routes]).prod(axis=1) * (1 - harm.acks)
        nervous = connections.nervousness * self._slowness[data.dst]
        needless = rng.poisson(segments * (nervous + _SPURIOUS_PER_LOST_ACK * acks_lost))
        spurious = rng.binomial(needless, _REPORTED) + stalls.arrived
        really_lost, lost = lost, lost + needless
        segments += lost + stalls.retries

        dead = np.flatnonzero(np.maximum(on_route.max(axis=1), acks_lost) > _STALLED_RATE)
        retries = rng.integers(1, _MOST_RETRIES, len(dead), endpoint=True)
        lost[dead], segments[dead], spurious[dead] = retries, retries + stalls.retries[dead], 0
        drops[dead] = np.minimum(drops[dead], retries[:, None])

        rtt, min_rtt = self._round_trips(connections, queue > 0, harm.queue, rng)
        weight = sample_weights(
            data.src, segments * ~stalls.unanswered, scenario.samples_per_host, rng
        )

        tails = really_lost * ~connections.pooled * _TAIL / np.maximum(segments, _TAIL)
        timeouts = np.minimum(bursty + rng.poisson(tails), lost)
        timeouts[dead], stalls.stalled[dead] = retries, True
        stalls.timeouts += timeouts
        stalls.stalled |= rng.random(size) < timeouts * 0.2 / EPOCH  # it fell as the epoch ended
        self._time_bursts(stalls, data.routes, overflowing, lost * (queue > 0), number, rng)
        sent = Sent(
            connections, stalls, drops, lost, spurious, segments, rtt, min_rtt, weight, hosts
        )
        syns_lost = on_route.sum(axis=1) + acks_lost + queue + harm.syns
        syns_lost[dead] = 0
        _lose_syns(sent, syns_lost, now, rng)
        return sent

    def _received(self, connections: Connections, segments: Numbers) -> HostCounts:
        data, hosts = connections.data, self._fabric.clos.hosts
        received = np.bincount(data.dst, segments * (data.dst_pod >= 0), hosts)
        received = received + _ACKS_PER_SEGMENT * np.bincount(data.src, segments, hosts)
        return HostCounts(received.astype(float), np.zeros(hosts), np.zeros(hosts))

    def _harm(
        self,
        connections: Connections,
        segments: Numbers,
        rules: Sequence[Rule],
        now: float,
        hosts: HostCounts,
    ) -> _Harm:
        """Add up the rules' partial losses, and add to `hosts` those that they would count."""
        harm = _Harm(*np.zeros((4, len(segments))))
        for rule in rules:
            spans = rule.spans(now, now + EPOCH)
            share = sum(min(end, now + EPOCH) - max(start, now) for start, end in spans) / EPOCH
            if not share or (rule.total and not rule.inside):
                continue
            at_birth = rule.acts(connections.born)
            acting = np.where(connections.pooled, share, at_birth)
            for packets, losses in ((connections.data, harm.data), (connections.acks, harm.acks)):
                hit, is_data = rule.hits(packets), losses is harm.data
                rate = hit * (1 - (1 - rule.rate) ** rule.links[packets.routes].sum(axis=1))
                if rule.total:  # only the retries of stalled flows arrive
                    dropped = _MOST_RETRIES * acting * hit * is_data
                else:
                    harm.syns[:] += rate * at_birth * (is_data or not rule.only_syns)
                    harm.queue[:] += rule.queue * (acting * hit > 0)
                    rate = rate * acting * (not rule.only_syns)
                    losses += rate
                    dropped = rate * segments * (1 if is_data else _ACKS_PER_SEGMENT)
                if rule.inside or rule.damages:
                    counts = hosts.dropped_in if rule.inside else hosts.nic_errors
                    last = rule.links[packets.routes[:, -1]]
                    counts += np.bincount(packets.dst, dropped * last, len(counts))
        return harm

    def _round_trips(
        self, connections: Connections, queued: Mask, standing: Rates, rng: Generator
    ) -> tuple[Rates, Rates]:
        congestion, size, data = self._scenario.congestion, len(queued), connections.data
        least = _RTT_PER_LINK * (data.routes != NO_LINK).sum(axis=1)
        least -= _WAN_RTT * np.minimum(data.dst_pod, 0)
        delay = connections.delay * rng.lognormal(0, EPOCH_SPREAD, size)
        chance = rng.random(size)
        queue = queued * (chance < congestion.shows)
        wait = queue * rng.lognormal(np.log(congestion.delay), _DELAY_SPREAD, size)
        held = wait * (chance < congestion.held) + standing * ~connections.pooled
        return least + delay + wait + standing, least + 0.9 * held

    def _time_bursts(
        self,
        stalls: Stalls,
        routes: Numbers,
        overflowing: Rates,
        lost: Numbers,
        number: int,
        rng: Generator,
    ) -> None:
        """Have the flows of a full queue lose their packets in the same few instants."""
        if bursts := self._scenario.congestion.bursts:
            rows = np.flatnonzero((lost > 0) & (stalls.burst_seconds < 0))
            ports = routes[rows, overflowing[rows].argmax(axis=1)]
            which = number * bursts + rng.integers(bursts, size=len(rows))
            stalls.burst_at[rows] = EPOCH * (number + Traits(self._key + 4, ports, which).uniform())
            stalls.first[rows] = stalls.burst_at[rows]
            stalls.burst_seconds[rows] = (lost[rows] > 1) * np.where(
                stalls.timeouts[rows] > 0, 0.2, 0.002
            )


def _lose_syns(sent: Sent, chance: Rates, now: float, rng: Generator) -> None:
    """Have the new connections lose handshakes, each time by the same chance."""
    connections, stalls = sent.connections, sent.stalls
    new = (connections.born >= now) & ~connections.reply & (stalls.live > 0) & (stalls.retries == 0)
    rows = np.flatnonzero(new & (rng.random(len(new)) < chance))
    needed = rng.geometric(np.maximum(1 - chance[rows], 1e-9))
    born = connections.born[rows]
    time_left = np.minimum(connections.connect_timeout[rows], now + EPOCH - born)
    retries = np.minimum(needed, np.searchsorted(SYN_RETRIES, time_left))
    seen = retries > 0
    rows, born, needed, retries = rows[seen], born[seen], needed[seen], retries[seen]
    failed = rows[needed > retries]
    sent.erase(failed)
    stalls.stalled[failed] = stalls.unanswered[failed] = True
    stalls.retries[rows] = stalls.syn_retries[rows] = retries
    stalls.first[rows] = stalls.burst_at[rows] = born + SYN_RETRIES[0]
    stalls.burst_seconds[rows] = SYN_RETRIES[retries - 1] - SYN_RETRIES[0]
    stalls.timeouts[rows] += retries
    sent.segments[rows] += retries

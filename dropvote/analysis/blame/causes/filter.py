"""A host's firewall or a switch's ACL drops one port, or some of its SYNs, and others pass."""

from collections.abc import Iterator

import numpy as np

from dropvote.analysis.blame import constants as c
from dropvote.analysis.blame.causes import explains
from dropvote.analysis.blame.search import Claim
from dropvote.analysis.blame.stalls import Exposure, Stalls, weigh
from dropvote.analysis.blame.stalls.ports import PORTS
from dropvote.arrays import NONE, Ints
from dropvote.faults import Kind, Subject


@explains(Stalls)
def at_a_host(stalls: Stalls) -> Iterator[Claim]:
    """Its agent is still heard. Its own flows from that port stall too, for want of ACKs."""
    ports, fabric, seen = stalls.ports, stalls.routes.fabric, stalls.seen
    servers = np.where(ports.to_server, seen.receivers, seen.senders)
    lives = np.append(seen.beats, False)[np.where(servers < fabric.size, servers, NONE)]
    for key, flows in stalls.groups(np.where(lives, servers * PORTS + ports.of, NONE), ports.hit):
        host, port = divmod(key, PORTS)
        exposure = Exposure(flows, stalls.was_told(flows, "prohibited"), c.MANY_FLOWS)
        subject = Subject(Kind.HOST, fabric.names[host])
        yield from _claim(stalls, exposure._replace(stuck=ports.hit), subject, port, -c.WIDER / 2)


@explains(Stalls)
def at_a_switch(stalls: Stalls) -> Iterator[Claim]:
    ports, routes, stops = stalls.ports, stalls.routes, stalls.stops
    entries = np.flatnonzero(np.isin(ports.of, ports.of[ports.hit])[routes.flow])
    switches, crossing = routes.targets[routes.link[entries]], routes.flow[entries]
    named = (stalls.epoch.layout.tiers[switches] > 0) & routes.is_named[switches]
    keys = np.where(named, switches * PORTS + ports.of[crossing], NONE)
    table, fabric, seen = routes.flows, routes.fabric, stalls.seen
    racks = stalls.epoch.layout.zones(1)
    servers = np.where(ports.to_server, table.dst, table.src)
    lives = np.isin(servers, np.append(table.src, table.dst[stalls.alive & ~stalls.struck]))
    lives |= np.append(stalls.seen.beats, False)[fabric.devices_at(table.addresses)[servers]]
    for key, flows in stalls.groups(keys, ports.hit, crossing):
        switch, port = divmod(key, PORTS)
        stopped = stops.at_switch(switch)
        is_leaf = stalls.epoch.layout.tiers[switch] == 1
        if not (is_leaf or (ports.of[stopped] == port).any()):
            continue
        if not _others_pass(stalls, switch, port, stopped):
            continue
        flows = np.union1d(flows, stopped[ports.of[stopped] == port])
        signs = np.isin(flows, stopped) * stops.signs[flows] + stalls.was_told(flows, "prohibited")
        # Flows to an address that shows no sign of life say nothing of their port.
        telling = lives[flows] | (signs > c.LEAST_SIGN)
        flows, signs = flows[telling], signs[telling]
        struck, alive = stalls.returning_through(switch)
        own = struck[(ports.of[struck] == port) & lives[struck]]
        returning = own, round(alive * ports.share_of_alive[port])
        # Above the leaves, the flows that lose only their ACKs elsewhere would do without a sign.
        signed = None if is_leaf else c.MANY_FLOWS
        exposure = Exposure(flows, signs, c.MANY_FLOWS, returning, signed, stuck=ports.hit)
        subject = Subject(Kind.SWITCH, routes.name(switch))
        yield from _claim(stalls, exposure, subject, port, 0)
        if is_leaf:  # a leaf's ACL may guard only the servers beneath it
            own = racks[np.where(ports.to_server, seen.homes, seen.senders)[flows]] == racks[switch]
            guarding = exposure._replace(flows=flows[own], signs=signs[own])
            yield from _claim(stalls, guarding, subject, port, c.WIDER)


def _others_pass(stalls: Stalls, switch: int, port: int, stopped: Ints) -> bool:
    """Without that it may as well be a black hole, which is worse."""
    ports, flows = stalls.ports.of, stalls.epoch.flows_into(switch)
    others = flows[ports[flows] != port]
    if (stalls.alive[others] & ~stalls.struck[others]).sum() < c.FEWEST_FLOWS:
        return False
    stopped = stopped[stalls.stuck[stopped] & (stalls.stops.signs[stopped] > c.LEAST_SIGN)]
    if (ports[stopped] != port).sum() > (1 - c.ALL_FLOWS) * len(stopped):
        return False
    for near in (flows, stalls.returning_through(switch)[0]):
        harmed = ports[near[stalls.stuck[near] | stalls.recovered[near]]]
        if (harmed != port).sum() > c.SOME_FLOWS * len(harmed) + c.FEWEST_FLOWS:
            return False
    return True


def _claim(
    stalls: Stalls, exposure: Exposure, subject: Subject, port: int, rarity: float
) -> Iterator[Claim]:
    if weighed := weigh(stalls, exposure):
        why = f"{weighed.summary()} on port {port} there are stuck, or had to send their SYN again."
        for claim in weighed.claim("filter", subject, why, rarity):
            claim.finding.amend(port=port)
            yield claim

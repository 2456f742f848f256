"""Where traces stop short, and how much that tells."""

from collections import defaultdict
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import xlogy

from dropvote.analysis.blame import constants as c
from dropvote.analysis.blame.candidates import Cable, cables_between, link_subject
from dropvote.analysis.paths.fabric import link_ends, link_keys
from dropvote.arrays import NONE, Floats, Index, Ints, Mask, distinct, numbered, sums
from dropvote.events import ICMP_KINDS
from dropvote.faults import Kind, Subject

if TYPE_CHECKING:
    from dropvote.analysis.blame.stalls.symptoms import Stalls


class Stops:
    """For each flow, the `last` node that its trace vouches for, or NONE if it is whole."""

    def __init__(self, stalls: "Stalls") -> None:
        self._epoch, self._struck, self._alive = stalls.epoch, stalls.struck, stalls.alive
        self._silent_since, self._crossed_since = stalls.silent_since, stalls.past.crossed_since
        routes = stalls.routes
        walks = routes.walks.some(routes.walks.answered < routes.walks.lengths - 1)
        self.last, self._next = np.full((2, routes.size), NONE)
        self.last[walks.flows] = walks.nodes[walks.starts + walks.answered]
        self._next[walks.flows] = walks.nodes[walks.starts + walks.answered + 1]
        if routes.fabric.size:
            self._aim_at_homes()
        else:
            self._compare_lengths()
        self.short: Mask = self.last != NONE
        # For each flow, the log of how much likelier its stop is if its packets are dropped there.
        telling = self.short & ~routes.flows.rationed & ~self._to_a_dead_host()
        self.signs: Floats = telling * np.maximum(np.log(c.HOLE_STOPS / self._usual()), 0)

    def _compare_lengths(self) -> None:
        """With no topology, a trace is short if a healthy one between its hosts is longer."""
        routes = self._epoch.routes
        pairs, pair = numbered(link_keys(routes.senders + 1, routes.receivers + 1))
        longest, healthy = np.zeros(len(pairs), np.int64), self._alive & ~self._struck
        np.maximum.at(longest, pair[healthy], routes.flows.hop_count[healthy])
        short = (routes.flows.hop_count < longest[pair]) & (self.last == NONE)
        walks = routes.walks.some(short[routes.walks.flows])
        self.last[walks.flows] = walks.nodes[walks.starts + walks.lengths - 2]

    def _aim_at_homes(self) -> None:
        """If the destination is not in the topology, its home's leaf may be what is next."""
        routes, homes = self._epoch.routes, self._epoch.seen.homes
        # A trace that ends at its own leaf passes for whole, as it might be bound for that rack.
        walks = routes.walks.some(routes.walks.lengths == 3)
        walks = walks.some(homes[walks.flows] != routes.receivers[walks.flows])
        self.last[walks.flows] = walks.nodes[walks.starts + walks.answered.clip(max=1)]
        self._next[walks.flows] = NONE
        flows = np.flatnonzero((self.last != NONE) & (homes != self._epoch.seen.receivers))
        leaves = np.append(routes.fabric.only_switch, NONE)[
            np.minimum(homes[flows], routes.fabric.size)
        ]
        beside = routes.fabric.links(self.last[flows], leaves) != NONE
        self._next[flows[beside]] = leaves[beside]
        self.last[flows[self.last[flows] == leaves]] = NONE

    def _to_a_dead_host(self) -> Mask:
        """Mark the flows to an address that is known to be gone from a rack that is not.

        Its leaf spends its few replies on saying so, and has none left for their probes.
        """
        seen, table = self._epoch.seen, self._epoch.routes.flows
        racks, size = self._epoch.layout.zones(1), len(seen.beats)
        lives = np.bincount(racks[:size][seen.beats], minlength=len(racks)) > 0
        silent = np.zeros(len(racks), bool)
        silent[:size] = (self._silent_since > 0) & self._epoch.routes.fabric.is_host
        refused = table.destination[table.icmp == ICMP_KINDS.index("no_host")]
        return (silent[seen.homes] & lives[racks[seen.homes]]) | np.isin(table.destination, refused)

    def _usual(self) -> Floats:
        """Give the chance that a healthy flow's trace would have stopped like each of these.

        Some switches never answer, or not often. Healthy flows show that at the same switch, and
        on their way to a rack whose leaf has not been heard.
        """
        epoch, seen, routes = self._epoch, self._epoch.seen, self._epoch.routes
        healthy = self._alive & ~self._struck & seen.traced
        nodes = len(epoch.layout.tiers) + 1
        flows, visited = epoch.routes.visits
        passing = sums(visited, healthy[flows], nodes) + sums(seen.senders % nodes, healthy, nodes)
        ending = sums(self.last % nodes, healthy & self.short, nodes)
        listed = routes.fabric.devices_at(routes.flows.addresses)[routes.flows.destination]
        rack = np.where(listed == NONE, nodes - 1, epoch.layout.zones(1)[listed])
        toward = sums(rack, healthy & self.short, nodes) / (sums(rack, healthy, nodes) + 1)
        leaves = np.flatnonzero(routes.fabric.tiers == 1)
        answering = leaves[(routes.answers[leaves] > 0) | (self._silent_since[leaves] > 0)]
        toward[epoch.layout.zones(1)[answering]] = 0
        usual: Floats = np.maximum((ending / (passing + 1))[self.last], toward[rack])
        # A flow that ended before a fault began may be traced after, and stop. Not all of them do.
        return usual.clip(c.USUALLY_STOPS, np.where(usual < c.MOST_FLOWS, c.MANY_FLOWS, 1))

    @cached_property
    def _groups(self) -> list[tuple[int, int, Ints]]:
        """The struck flows whose traces stop between the same two nodes, the most flows first."""
        flows = np.flatnonzero(self._struck & self.short)
        keys, group = numbered(link_keys(self.last[flows], self._next[flows] + 1))
        members, (lasts, nexts) = Index(group, len(keys)), link_ends(keys)
        telling = sums(group, self.signs[flows] > c.LEAST_SIGN, len(keys))
        most = np.argsort(-telling, kind="stable")[: c.MOST_CLAIMS]
        return [
            (int(lasts[at]), int(nexts[at]) - 1, flows[members.of(at)])
            for at in most[telling[most] > 0].tolist()
        ]

    @cached_property
    def _healthy(self) -> Floats:
        """Count the flows that get through on each link. A last element answers for NONE."""
        return np.append(self._epoch.in_flow_order @ (self._alive & ~self._struck), 0)

    @cached_property
    def _choices(self) -> list[tuple[list[Cable], Ints]]:
        """The cables at which each group may have stopped."""
        epoch, found = self._epoch, []
        for last, following, flows in self._groups:
            if cables := cables_between(epoch.routes, last, following):
                subjects = [link_subject(epoch.routes, cable) for cable in cables]
                likely = self._least_crossed(subjects, self._healthy[epoch.links_of(cables)])
                found.append(([cables[at] for at in likely], flows))
        return found

    def _least_crossed(self, subjects: list[Subject], healthy: Floats) -> list[int]:
        """Of places that do the same job, list those that may be dead, the likeliest first.

        A dead one carries fewer healthy flows than the others, by a Poisson test, or has carried
        none since the fault began.
        """
        since = healthy + self._crossed_since(subjects)
        if since.min() == 0 and since.sum() >= c.LEAST_EVIDENCE * (since > 0).sum() > 0:
            healthy = since
        usual = np.maximum((healthy.sum() - healthy) / max(len(healthy) - 1, 1), healthy)
        odds = xlogy(healthy, healthy / (usual + 1e-9)) - healthy + usual
        likely = np.argsort(-odds, kind="stable")[: (odds > odds.max() - c.LEAST_EVIDENCE).sum()]
        return list(map(int, likely))

    def silent_like(self, switch: int) -> list[int]:
        """Give a switch that traces stop before, and then the others that it may be."""
        routes, stopped = self._epoch.routes, self.at_switches[switch, False]
        others = {
            far
            for (_, near), cables in self.alternatives.items()
            if near == switch
            for _, far in cables
        }
        peers = [
            peer
            for peer in sorted(others)
            if np.isin(stopped, self.at_switches.get((peer, False), ())).mean() > c.MOST_FLOWS
        ]
        healthy = sums(routes.targets, self._healthy[:-1], len(self._epoch.layout.tiers))[peers]
        subjects = [Subject(Kind.SWITCH, routes.name(peer)) for peer in peers]
        likely = [peers[at] for at in self._least_crossed(subjects, healthy)] if peers else []
        return list(dict.fromkeys([switch, *likely]))

    @cached_property
    def at_cables(self) -> dict[Cable, Ints]:
        """The struck flows whose traces may have stopped at each cable, one way."""
        found = defaultdict(list)
        for cables, flows in self._choices:
            for cable in cables:
                found[cable].append(flows)
        return {cable: np.concatenate(flows) for cable, flows in found.items()}

    @cached_property
    def likeliest(self) -> set[Cable]:
        return {cables[0] for cables, _ in self._choices}

    @cached_property
    def alternatives(self) -> dict[Cable, list[Cable]]:
        """The cables that the largest group at each of those may have stopped at as well."""
        return {cable: cables for cables, _ in reversed(self._choices) for cable in cables}

    @cached_property
    def at_switches(self) -> dict[tuple[int, bool], Ints]:
        """The same for each switch: with True as the last to answer, and with False the next."""
        routes, tiers, found = self._epoch.routes, self._epoch.layout.tiers, defaultdict(list)
        for last, _, flows in self._groups:
            # Where there is a topology, a hop that it lacks may be somebody else's router.
            for switch in routes.fits(last) or [last] * (not routes.fabric.size):
                found[switch, True].append(flows)
        for (_, target), flows in self.at_cables.items():
            found[target, False].append(flows)
        return {
            key: distinct(np.concatenate(flows))
            for key, flows in sorted(found.items())
            if tiers[key[0]] > 0
        }

    def spread(self, flows: Ints) -> float:
        """Give the share of some traces that do not stop where most of them do."""
        following = np.where(
            self._epoch.routes.is_named[self._next[flows]], self._next[flows], NONE
        )
        _, place = numbered(link_keys(self.last[flows], following + 1))
        return float(1 - np.bincount(place).max() / len(flows))

    def at_switch(self, switch: int) -> Ints:
        sides = (self.at_switches.get((switch, side), ()) for side in (False, True))
        return distinct(np.concatenate(list(sides)).astype(np.int64))

"""All that is known of a fabric once its addresses have been joined as far as is safe."""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dropvote.arrays import NONE, Ints
from dropvote.topology.learn.groups import Groups
from dropvote.topology.learn.hosts import find_hosts, inside
from dropvote.topology.learn.ports import Ports
from dropvote.topology.learn.racks import Racks
from dropvote.topology.learn.steps import Steps, find_steps, find_tiers
from dropvote.topology.learn.traces import Traces, tally

_ALWAYS_SILENT = 8  # flows


class Sighting(NamedTuple):
    """Two addresses of neighbouring tiers that follow each other in some traces."""

    lower: int
    upper: int
    is_up: bool
    turns: bool  # on the way down, the upper one is the highest hop of the trace
    is_v6: bool


class Survey:
    """Reads the traces. `switches` then holds the addresses that are known to be one switch."""

    def __init__(self, traces: Traces, owners: Mapping[str, str]) -> None:
        """`owners` names the switches of some addresses. They are taken at their word."""
        self.agents = find_hosts(traces)
        self.traces = traces = inside(traces, self.agents)
        self.addresses = traces.addresses
        tiers = find_tiers(traces)
        self.silent_first_hops = float(np.mean(traces.hops[:, 0] == NONE)) if len(traces) else 0.0
        self.racks = Racks(traces, tiers, self.agents)
        tiers = np.append(tiers[:-1], [1] * (len(self.addresses) - len(tiers) + 1) + [0])
        steps = find_steps(traces, tiers)
        self.tiers = {n: tier for n, tier in enumerate(tiers.tolist()) if tier}
        self.sightings: Counter[Sighting] = Counter()
        for each in steps:
            self._count(each, tally(each.near, each.far))
        self.blocks = self._find_blocks()

        self.switches = Groups()
        self.names = {
            n: owners[self.addresses[n]] for n in self.tiers if self.addresses[n] in owners
        }
        self.join_namesakes(self.names)
        for address, name in self.names.items():
            self.switches.answer(address, "name", name)
        self.ports = Ports(traces, self.racks.racks, self.blocks, self.switches)
        self.ports.learn(steps)
        self.silent: dict[int, int] = {}  # stand-ins for switches that never answer, and their port
        self._find_silent(steps)

    def join_namesakes(self, names: Mapping[int, str]) -> None:
        """Join the addresses that have one name, within a tier of a rack or pod."""
        firsts: dict[tuple[str, int, int], int] = {}
        for address, name in names.items():
            tier = self.tiers[address]
            first = firsts.setdefault((name, tier, self.blocks[tier][address]), address)
            self.switches.join(first, address)

    def _count(self, steps: Steps, pairs: Mapping[tuple[int, ...], int]) -> None:
        turns = not steps.is_up and steps.place == steps.tier + 1
        for (near, far), times in pairs.items():
            lower, upper = (near, far) if steps.is_up else (far, near)
            self.sightings[Sighting(lower, upper, steps.is_up, turns, steps.is_v6)] += times

    def _find_blocks(self) -> dict[int, Ints]:
        """Number the racks, then the pods that tier 2 joins them into, and so on upwards."""
        groups, blocks = Groups(), {}
        for rack in self.racks.racks:
            groups.join_all(rack.addresses)
        members = [address for rack in self.racks.racks for address in rack.addresses]
        for tier in range(1, max([2, *self.tiers.values()]) + 1):
            known = set(members)
            for lower, upper, *_ in self.sightings:
                if self.tiers[upper] == tier and lower in known:
                    groups.join(lower, upper)
                    members.append(upper)
            blocks[tier] = self.traces.table({each: groups[each] for each in set(members)})
        return blocks

    def _find_silent(self, all_steps: list[Steps]) -> None:
        """A port that is always reached through a silent hop has a silent switch at its far end.

        It is known for an inbound port by the others of its rack or pod.
        """
        answered = {sighting.lower for sighting in self.sightings if not sighting.is_up}
        for steps in all_steps:
            blocks = self.blocks[steps.tier]
            with_ports = {blocks[p] for p in self.ports.inbound if self.tiers[p] == steps.tier}
            quiet = steps.near == NONE
            for (port,), times in tally(steps.far[quiet & (not steps.is_up)]).items():
                if times < _ALWAYS_SILENT or port in answered or blocks[port] not in with_ports:
                    continue
                known = [switch for switch, its in self.silent.items() if its == port]
                switch = known[0] if known else self.traces.stand_in()
                self.silent[switch], self.tiers[switch] = port, steps.tier + 1
                self._count(steps, {(switch, port): times})
                for (before,), flows in tally(steps.before[quiet & (steps.far == port)]).items():
                    if abs(rise := steps.tier + 1 - self.tiers[before]) == 1:
                        into = steps._replace(place=steps.place - 1, tier=steps.tier + 1)
                        self._count(into._replace(is_up=rise > 0), {(before, switch): flows})
        if self.silent:
            self.blocks = self._find_blocks()

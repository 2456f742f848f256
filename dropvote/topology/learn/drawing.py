"""The learned switches, hosts and cables as a topology, with names."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping

from dropvote.topology.graph import HOST, SWITCH, Cable, Device, Topology
from dropvote.topology.learn.cables import Cables
from dropvote.topology.learn.racks import Rack
from dropvote.topology.learn.survey import Survey
from dropvote.topology.learn.switches import Switches


class Drawing:
    """A made-up name has the tier and the lowest address, so the next run gives the same."""

    def __init__(self, survey: Survey, switches: Switches, names: Mapping[int, str]) -> None:
        """`names` are those of some addresses. The survey's own come before them."""
        self._survey, self._switches, self._text = survey, switches, survey.addresses
        self.cables = Cables(survey, switches)
        self._taken = Counter(survey.traces.agents)
        self.names = {switch: self._name(switch, names) for switch in sorted(switches.listed)}
        self._addresses: dict[str, dict[str, None]] = defaultdict(dict)
        self._host_cables: dict[tuple[str, str], Cable] = {}
        for switch, members in switches.listed.items():
            self._addresses[self.names[switch]] |= {self._text[each]: None for each in members}
        for rack in survey.racks.racks:
            self._add_rack(rack)
        for host in sorted(survey.racks.roaming & survey.agents.keys()):
            self._add_host(host, self._tors_seen(host))
        self.topology = self._topology()

    def _name(self, switch: int, suggested: Mapping[int, str]) -> str:
        members, tier = self._switches.listed[switch], self._switches.tiers[switch]
        if given := [self._survey.names[each] for each in members if each in self._survey.names]:
            return given[0]
        votes = Counter(suggested[each] for each in members if each in suggested)
        kind = "tor" if tier == 1 else f"tier{tier}"
        if votes:
            name = votes.most_common(1)[0][0]
        elif self._text[switch]:
            name = f"{kind}-{_label(self._text[switch])}"
        else:
            name = f"{kind}-near-{_label(self._text[self._landmark(switch)]) or 'unknown'}"
        self._taken[name] += 1
        return f"{name}-{self._taken[name]}" if self._taken[name] > 1 else name

    def _landmark(self, switch: int) -> int:
        """Give an address by which to call a switch that has none."""
        survey = self._survey
        if switch in survey.silent:
            return survey.silent[switch]
        if self._switches.tiers[switch] == 1:
            return next(rack.hosts[0] for rack in survey.racks.racks if switch in rack.gateways)
        return min(each for each, its in self._switches.stands_for.items() if switch in its)

    def _add_rack(self, rack: Rack) -> None:
        tors = frozenset().union(*map(self._switches.stands_for.__getitem__, rack.addresses))
        for tor in tors:
            self._addresses[self.names[tor]] |= {self._text[n]: None for n in sorted(rack.anycast)}
        for host in rack.hosts:
            self._add_host(host, self._tors_seen(host) & tors or tors)

    def _tors_seen(self, host: int) -> frozenset[int]:
        racks, stands_for = self._survey.racks, self._switches.stands_for
        hops = [*racks.first_hops.get(host, ()), *racks.last_hops.get(host, ())]
        return frozenset().union(*(stands_for.get(hop, ()) for hop in hops))

    def _add_host(self, host: int, tors: frozenset[int]) -> None:
        name = self._survey.agents.get(host) or f"host-{_label(self._text[host])}"
        self._addresses[name][self._text[host]] = None
        for tor in sorted(tors):
            self._host_cables[name, self.names[tor]] = Cable(name, self.names[tor])

    def _topology(self) -> Topology:
        tiers = {self.names[switch]: tier for switch, tier in self._switches.tiers.items()}
        devices = [
            Device(
                name, SWITCH if name in tiers else HOST, tuple(filter(None, its)), tiers.get(name)
            )
            for name, its in self._addresses.items()
        ]
        cables = list(self._host_cables.values())
        for lower, upper in sorted(self.cables.seen | self.cables.assumed):
            ends = self.cables.ends(lower, upper)
            for addresses in ends:
                # The blame tells parallel cables apart by their ports, so addresses name those.
                ports = addresses if ends[1:] else (None, None)
                cables.append(Cable(self.names[lower], self.names[upper], *ports, *addresses))
        return Topology(sorted(devices, key=lambda device: -(device.tier or 0)), cables)


def _label(address: str) -> str:
    """Spell an address without dots, which would be taken for a domain."""
    return re.sub(r"[.:]", "-", address)

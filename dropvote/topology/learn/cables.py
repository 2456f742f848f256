"""The cables between the chosen switches, and the addresses at their ends."""

from collections import Counter, defaultdict
from itertools import product
from statistics import median

from dropvote.topology.learn.survey import Survey
from dropvote.topology.learn.switches import Switches

Pair = tuple[int, int]  # the lower switch, and the upper
_Choices = tuple[frozenset[int], frozenset[int]]

_RARE = 0.05  # of the flows on the usual cable at either end


class Cables:
    def __init__(self, survey: Survey, switches: Switches) -> None:
        self._survey, self._switches = survey, switches
        flows: Counter[Pair] = Counter()
        vague: dict[_Choices, set[Pair]] = defaultdict(set)  # with the sets of addresses going up
        self._entries: dict[int, Counter[int]] = defaultdict(Counter)  # the switches before a port
        for (lower, upper, is_up, *_), times in survey.sightings.items():
            below, above = switches.stands_for.get(lower), switches.stands_for.get(upper)
            if not below or not above:
                continue
            if len(below) == len(above) == 1:
                flows[min(below), min(above)] += times
                port, before = (upper, below) if is_up else (lower, above)
                self._entries[port][min(before)] += times
            else:
                ways_up = vague[below, above]
                if is_up:
                    ways_up.add((survey.switches[lower], survey.switches[upper]))
        self.doubtful = _rare(flows)  # as a trace that is rerouted on its way makes up
        self.seen = flows.keys() - self.doubtful
        self.barely_seen = sum(flows[pair] <= 2 for pair in self.seen)
        self.assumed: set[Pair] = set()
        for (below, above), ways_up in vague.items():
            every = set(product(below, above))
            if len(ways_up) >= len(every) or self.seen.isdisjoint(every):
                self.assumed |= every - self.seen
        self.doubtful -= self.assumed
        self._ports = self._find_ports()

    def _find_ports(self) -> dict[Pair, list[int]]:
        """Give the addresses that a switch has towards each neighbour."""
        survey, listed = self._survey, self._switches.listed
        ports: dict[Pair, list[int]] = defaultdict(list)
        rising = {each.upper for each in survey.sightings if each.is_up}
        for switch, members in listed.items():
            for port in members if members[1:] else ():
                if entries := self._entries.get(port):
                    neighbour, times = entries.most_common(1)[0]
                    is_second_hop = survey.tiers[port] == 2 and port in rising
                    is_port = is_second_hop or port in survey.ports.inbound
                    if is_port and times > 0.9 * entries.total() and survey.addresses[port]:
                        ports[switch, neighbour].append(port)
        return ports

    def ends(self, lower: int, upper: int) -> list[tuple[str | None, str | None]]:
        """Give the two addresses of each cable between two switches, where they are known."""
        text, mates = self._survey.addresses, self._survey.ports.mates
        sides = [self._ports.get(pair, []) for pair in ((lower, upper), (upper, lower))]
        is_v6 = all(":" in text[port] for side in sides for port in side)
        below, above = ([port for port in side if (":" in text[port]) == is_v6] for side in sides)
        if len(below) == len(above) == 1:
            return [(text[below[0]], text[above[0]])]

        def mate_in(port: int, switch: int) -> str | None:
            return text[mates[port]] if mates.get(port) in self._switches.listed[switch] else None

        if len(below) > len(above):
            return [(text[port], mate_in(port, upper)) for port in below]
        return [(mate_in(port, lower), text[port]) for port in above] or [(None, None)]


def _rare(flows: Counter[Pair]) -> set[Pair]:
    ups: dict[int, list[int]] = defaultdict(list)
    downs: dict[int, list[int]] = defaultdict(list)
    for (lower, upper), times in flows.items():
        ups[lower].append(times)
        downs[upper].append(times)
    usual_up, usual_down = ({s: median(each) for s, each in side.items()} for side in (ups, downs))
    return {(a, b) for (a, b), n in flows.items() if n < _RARE * min(usual_up[a], usual_down[b])}

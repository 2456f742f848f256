"""What a host has sent and lost on each of its paths. No I/O."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from dropvote.events import Event, Flow, Heartbeat, Hops, Path, Retransmission, Sample
from dropvote.topology import Link, Topology

SILENT = "*"
_MOST = 0.75
_SPARED = 5  # times fewer losses than its share


class Way(NamedTuple):
    """A path to a destination. Its names are the topology's, or else addresses."""

    source: str
    destination: str
    hops: tuple[str, ...]


@dataclass(slots=True)
class Count:
    segments: float = 0.0  # an estimate, where samples stand for other flows
    lost: int = 0
    stalled: int = 0  # flows

    def add(self, other: "Count") -> None:
        self.segments += other.segments
        self.lost += other.lost
        self.stalled += other.stalled


def _count(report: Retransmission) -> Count:
    """What a stalled flow sends again says nothing of a drop rate, so it is counted apart."""
    if report.stalled:
        return Count(stalled=1)
    lost = report.retransmitted - (report.spurious or 0)
    return Count(max(report.segments or 0, lost), lost)


class PathTotals:
    """Of events in which each flow has one path and one sample at most."""

    def __init__(self, host: str, topology: Topology | None, events: Iterable[Event]) -> None:
        self.host = host
        self.ways: dict[Way, Count] = defaultdict(Count)
        self.total = Count()  # of all flows, by the heartbeats and reports
        self.unplaced = 0  # lost segments whose path is unknown or uncertain
        self._owners = topology.owners if topology else {}
        flows: dict[Flow, Count] = defaultdict(Count)
        ways: dict[Flow, Way | None] = {}
        samples = []
        for event in events:
            if isinstance(event, Retransmission):
                flows[event.flow].add(_count(event))
            elif isinstance(event, Heartbeat):
                self.total.segments += event.segments or 0
            elif isinstance(event, Path | Sample):
                ways[event.flow] = self._way(event)
                samples += [event] if isinstance(event, Sample) else []
        for sample in samples:
            # A flow that retransmitted is reported for certain, so it stands for no other.
            weight = 1 if sample.flow in flows else sample.weight
            flows[sample.flow].segments = max(flows[sample.flow].segments, weight * sample.segments)
        lengths: Counter[str] = Counter()
        for known in filter(None, ways.values()):
            lengths[known.destination] = max(lengths[known.destination], len(known.hops))
        for flow, count in flows.items():
            self.total.add(Count(0, count.lost, count.stalled))
            if way := ways.get(flow):
                unreached = (SILENT,) * (lengths[way.destination] - len(way.hops))
                self.ways[way._replace(hops=way.hops + unreached)].add(count)
            else:
                self.unplaced += count.lost

    def links(self, way: Way) -> list[Link]:
        return list(pairwise((way.source, *way.hops, way.destination)))

    def by_link(self) -> dict[Link, Count]:
        counts: dict[Link, Count] = defaultdict(Count)
        for way, count in self.ways.items():
            for link in set(self.links(way)):
                counts[link].add(count)
        return counts

    def standing_out(self) -> tuple[Link, Count] | None:
        """Give the least used link whose paths have most of the losses and little of the data."""
        lost = sum(count.lost for count in self.ways.values())
        segments = sum(count.segments for count in self.ways.values())
        links = [
            (link, count)
            for link, count in self.by_link().items()
            if count.lost > _MOST * lost and count.segments < segments / 2
        ]
        return min(links, key=lambda each: each[1].segments, default=None)

    def inseparable(self, link: Link) -> list[Link]:
        """Give the other links that exactly the same paths cross, in order."""
        crossing = [self.links(way) for way in self.ways if link in self.links(way)]
        elsewhere = {e for way in self.ways if link not in self.links(way) for e in self.links(way)}
        return [
            other
            for other in (crossing[0] if crossing else ())
            if other != link and other not in elsewhere and all(other in each for each in crossing)
        ]

    def lossy_branches(self, link: Link) -> list[str]:
        """Give the hops after a link to which its losses keep, if flows to another are spared."""
        branches: dict[str, Count] = defaultdict(Count)
        for way, count in self.ways.items():
            for one, (_, onward) in pairwise(self.links(way)):
                if one == link and onward != SILENT:
                    branches[onward].add(count)
        lost = sum(each.lost for each in branches.values())
        rate = lost / max(1, sum(each.segments for each in branches.values()))
        spared = {hop for hop, n in branches.items() if rate * n.segments > _SPARED * (n.lost + 1)}
        return sorted(hop for hop, n in branches.items() if spared and hop not in spared and n.lost)

    def _way(self, event: Path | Sample) -> Way | None:
        if event.uncertain or event.rationed:
            return None
        flow = event.wire or event.flow
        return Way(self._name(flow.src), self._name(flow.dst), self._names(event.hops))

    def _names(self, hops: Hops) -> tuple[str, ...]:
        return tuple(self._name(hop) if hop else SILENT for hop in hops)

    def _name(self, address: str) -> str:
        owners = self._owners.get(address, ())
        return owners[0] if len(owners) == 1 else address

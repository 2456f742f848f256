"""What crosses each link, as the hosts' latest samples show it."""

import threading
import zlib
from array import array
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

from dropvote.coverage.paths import Paths
from dropvote.events import DEFAULT_EPOCH, Event, Heartbeat, Sample, epoch_of
from dropvote.topology import Link, Topology

KEPT_EPOCHS = 10  # of one host
KEPT_IN_ALL = 50_000  # epochs, of about 500 bytes each. A large fleet's hosts keep fewer.
_GONE_AFTER = 10  # epochs with no event
_OLDEST = 40  # epochs, after which a sample says nothing of the present


@dataclass
class Load:
    """A link's traffic in an epoch, on average."""

    # Flows and their segments, by the number of bits in a flow's segments.
    flows: dict[int, float] = field(default_factory=lambda: defaultdict(float))
    segments: dict[int, float] = field(default_factory=lambda: defaultdict(float))
    pairs: set[float] = field(default_factory=set)  # of hosts, up to two
    first: int = 2**62  # the starts of the epochs that it was seen in
    last: int = 0

    @property
    def sizes(self) -> list[tuple[float, float]]:
        """Give each class's usual size and its number of flows."""
        return [(self.segments[bits] / flows, flows) for bits, flows in self.flows.items()]


@dataclass
class _Agent:
    newest: int = 0
    was_busy: dict[int, bool] = field(default_factory=dict)  # by epoch
    # Each sample is its segments, weight, pair of hosts, number of links, and the links' numbers.
    samples: dict[int, "array[float]"] = field(default_factory=dict)


class RecentTraffic:
    """Takes heartbeats and samples in any order, and keeps each host's latest. Thread-safe.

    A host's traffic is the mean of the epochs that it has samples of. So a reader may start late,
    or skip some of a host's epochs.
    """

    def __init__(self, topology: Topology, epoch: int = DEFAULT_EPOCH) -> None:
        self.topology, self.epoch = topology, epoch
        self._paths = Paths(topology)
        self._numbers: dict[Link, int] = {}
        self._agents: dict[str, _Agent] = defaultdict(_Agent)
        self._lock = threading.Lock()

    def add(self, event: Event) -> None:
        if not isinstance(event, Heartbeat | Sample):
            return
        start = epoch_of(event.ts, self.epoch)
        with self._lock:
            agent = self._agents[event.host]
            agent.newest = max(agent.newest, start)
            if isinstance(event, Heartbeat):
                agent.was_busy[start] = agent.was_busy.get(start, False) or event.segments != 0
                _trim(agent.was_busy, KEPT_EPOCHS)
            elif event.segments:
                self._add_sample(agent.samples.setdefault(start, array("f")), event)
                _trim(agent.samples, max(1, min(KEPT_EPOCHS, KEPT_IN_ALL // len(self._agents))))

    def _add_sample(self, cells: "array[float]", sample: Sample) -> None:
        links, numbers = self._paths.links(sample), self._numbers
        pair = zlib.crc32(f"{sample.host} {(sample.wire or sample.flow).dst}".encode()) >> 8
        cells.extend((sample.segments, sample.weight, pair, len(links)))
        cells.extend(numbers.setdefault(link, len(numbers)) for link in links)

    def agents(self) -> dict[str, str | None]:
        """Give the agents that still report, each with its host in the topology if it has one."""
        with self._lock:
            # One host whose clock is far ahead must not make the others seem gone.
            times = sorted(agent.newest for agent in self._agents.values())
            now = times[(len(times) - 1) * 9 // 10] if times else 0
            for name, agent in list(self._agents.items()):
                if agent.newest < now - _GONE_AFTER * self.epoch:
                    del self._agents[name]
            return {name: self._paths.host_of(name) for name in self._agents}

    def loads(self) -> dict[Link, Load]:
        """A link that has "" at one end holds the traffic to or from hops that are not known."""
        by_number: dict[int, Load] = defaultdict(Load)
        for start, share, cells in self._epochs():
            at = 0
            while at < len(cells):
                segments, weight, pair, count = cells[at : at + 4]
                bits, flows, at = int(segments).bit_length(), share * weight, at + 4 + int(count)
                for number in cells[at - int(count) : at]:
                    load = by_number[int(number)]
                    load.flows[bits] += flows
                    load.segments[bits] += flows * segments
                    load.first, load.last = min(load.first, start), max(load.last, start)
                    if len(load.pairs) < 2:
                        load.pairs.add(pair)
        with self._lock:
            return {link: by_number[n] for link, n in self._numbers.items() if n in by_number}

    def _epochs(self) -> Iterator[tuple[int, float, "array[float]"]]:
        """Yield each host's epochs: the start, its share of the host's time, and the samples."""
        for name in self.agents():
            with self._lock:
                agent = self._agents[name]
                oldest = agent.newest - _OLDEST * self.epoch
                beats = list(agent.was_busy.values()) or [True]
                epochs = [
                    (start, cells[:]) for start, cells in agent.samples.items() if start > oldest
                ]
            for start, cells in epochs if any(beats) else ():
                yield start, sum(beats) / len(beats) / len(epochs), cells


def _trim(by_epoch: dict[int, bool] | dict[int, "array[float]"], kept: int) -> None:
    while len(by_epoch) > kept:
        del by_epoch[min(by_epoch)]

"""A simulation's epochs, played through the analysis and the incidents with default settings."""

from collections.abc import Iterator
from typing import NamedTuple

from dropvote.analysis import Analyzer
from dropvote.faults import Fault
from dropvote.incidents import Incident, Policy, Tracker, faults_in
from dropvote.simulator import Simulation
from dropvote.topology import Link


class Said(NamedTuple):
    """What dropvote said of one epoch."""

    number: int
    faults: list[Fault]
    changed: list[Incident]
    congested: frozenset[Link]  # the ports that really overflowed


class Player:
    def __init__(self, simulation: Simulation) -> None:
        self.simulation, self.tracker = simulation, Tracker(Policy())
        self._analyzer = Analyzer(simulation.topology)
        self._memory, self._next = b"", 0

    def play(self, epochs: int, *, repaired: bool = False, drained: bool = False) -> Iterator[Said]:
        """Play the next epochs. The options are those of `Simulation.epoch`."""
        for _ in range(epochs):
            number, self._next = self._next, self._next + 1
            epoch = self.simulation.epoch(number, repaired=repaired, drained=drained)
            result = self._analyzer.analyze(epoch.evidence(), self._memory)
            self._memory = result.memory
            changed = self.tracker.add(result.ranking)
            yield Said(number, faults_in(result.ranking), changed, epoch.congested)

"""What `watch` has found so far: the analysis of the last minutes, and its faults. No I/O."""

from dataclasses import dataclass
from typing import Any

import msgspec

from dropvote.analysis import Analyzer
from dropvote.events import Event
from dropvote.evidence import Tally
from dropvote.faults import Fault, Subject
from dropvote.topology import Topology
from producers.agent.recent import Recent
from producers.watch.aliases import with_one_address_a_leaf
from producers.watch.paths import PathTotals
from producers.watch.window import Window, merged

_MAX_FAULTS = 100


@dataclass(slots=True)
class Sighted:
    fault: Fault  # as it was last found
    epochs: int  # in which it was
    last: int  # the end of the last of them


class Session:
    def __init__(self, host: str, topology: Topology | None) -> None:
        self._host, self._topology, self._analyzer = host, topology, Analyzer(topology)
        self._window = Window()
        self.paths = PathTotals(host, topology, [])
        self.faults: Recent[tuple[str, Subject], Sighted] = Recent(_MAX_FAULTS)
        self.suspected: list[Fault] = []
        self.epochs = self.began = self.ended = 0

    def add_epoch(self, start: int, end: int, events: list[Event]) -> dict[str, Any]:
        """Give the ranking of the window that ends with this epoch."""
        self._window.add_epoch(start, events)
        self.epochs, self.began, self.ended = self.epochs + 1, self._window.start, end
        recent = self._window.events()
        recent = list(merged(recent if self._topology else with_one_address_a_leaf(recent)))
        self.paths = PathTotals(self._host, self._topology, recent)
        tally = Tally(self.began, end)
        tally.extend(recent)
        ranking = self._analyzer.analyze(tally.evidence()).ranking
        self.suspected = msgspec.convert(ranking.get("suspected", []), list[Fault])
        for fault in msgspec.convert(ranking["faults"], list[Fault]):
            self._note(fault)
        return ranking

    def _note(self, fault: Fault) -> None:
        """A fault takes the place of earlier ones that it narrows down, or widens."""
        same = [
            key
            for key, earlier in self.faults.items()
            if key[0] == fault.cause and not set(earlier.fault.subjects).isdisjoint(fault.subjects)
            if earlier.last < self.ended
        ]
        epochs = max((self.faults.pop(key).epochs for key in same), default=0)
        self.faults[fault.cause, fault.subject] = Sighted(fault, epochs + 1, self.ended)

"""What `watch` has found so far: each epoch is analysed as it ends, and remembered. No I/O."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import msgspec

from dropvote.analysis import Analyzer
from dropvote.events import Event
from dropvote.evidence import Tally
from dropvote.faults import Fault, Subject
from dropvote.topology import Topology
from producers.agent.recent import Recent
from producers.watch.paths import PathTotals

_MAX_FAULTS = 100


@dataclass(slots=True)
class Sighted:
    fault: Fault  # as it was last found
    epochs: int  # in which it was
    last: int  # the end of the last of them


class Session:
    def __init__(self, host: str, topology: Topology | None) -> None:
        self.paths = PathTotals(host, topology)
        self.faults: Recent[tuple[str, Subject], Sighted] = Recent(_MAX_FAULTS)
        self.suspected: list[Fault] = []
        self.epochs = self.began = self.ended = 0
        self._analyzer, self._memory = Analyzer(topology), b""

    def add_epoch(self, start: int, end: int, events: Iterable[Event]) -> dict[str, Any]:
        """Give the epoch's ranking."""
        events, tally = list(events), Tally(start, end)
        tally.extend(events)
        result = self._analyzer.analyze(tally.evidence(), self._memory)
        self._memory = result.memory
        self.epochs, self.began, self.ended = self.epochs + 1, self.began or start, end
        self.paths.add_epoch(events)
        self.suspected = msgspec.convert(result.ranking.get("suspected", []), list[Fault])
        for fault in msgspec.convert(result.ranking.get("faults", []), list[Fault]):
            self._note(fault)
        return result.ranking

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

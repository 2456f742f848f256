"""What `watch` has found so far: the analysis of the last minutes, and its faults. No I/O."""

from dataclasses import dataclass
from typing import Any

import msgspec

from dropvote.analysis import Analyzer
from dropvote.events import Event
from dropvote.evidence import Evidence, Tally
from dropvote.faults import Fault, Subject
from dropvote.topology import Topology
from producers.agent.recent import Recent
from producers.watch.aliases import Aliases
from producers.watch.paths import PathTotals
from producers.watch.window import Window, merged, without_stalls

_MAX_FAULTS = 100
_GRADUAL = ("loss", "congestion", "host_drops")  # the causes whose evidence adds up


@dataclass(slots=True)
class Sighted:
    fault: Fault  # as it was last found
    epochs: int  # in which it was
    last: int  # the end of the last of them


def _evidence(start: int, end: int, events: list[Event]) -> Evidence:
    tally = Tally(start, end)
    tally.extend(events)
    return tally.evidence()


def _faults(ranking: dict[str, Any], name: str) -> list[Fault]:
    return msgspec.convert(ranking[name], list[Fault])


class Session:
    def __init__(self, host: str, topology: Topology | None) -> None:
        self._host, self._topology, self._analyzer = host, topology, Analyzer(topology)
        self._window, self._aliases, self._memory = Window(), Aliases(), b""
        self.paths = PathTotals(host, topology, [])
        self.faults: Recent[tuple[str, Subject], Sighted] = Recent(_MAX_FAULTS)
        self.suspected: list[Fault] = []
        self.epochs = self.began = self.ended = 0

    def add_epoch(self, start: int, end: int, events: list[Event]) -> dict[str, Any]:
        """Give this epoch's ranking if it shows an outage, and otherwise the window's.

        An outage is judged on its own epoch, since flows crossed the place unharmed before it.
        """
        self._window.add_epoch(start, events)
        self.epochs, self.began, self.ended = self.epochs + 1, self._window.start, end
        recent = self._window.events()
        recent = recent if self._topology else self._aliases.resolve(recent)
        earlier, latest = recent[: len(recent) - len(events)], recent[len(recent) - len(events) :]
        now = self._analyzer.analyze(_evidence(start, end, latest), self._memory)
        self._memory = now.memory
        flowing = list(merged([*earlier, *without_stalls(latest)]))
        summed = self._analyzer.analyze(_evidence(self.began, end, flowing)).ranking
        self.paths = PathTotals(self._host, self._topology, merged(recent))
        outages = [each for each in _faults(now.ranking, "faults") if each.cause not in _GRADUAL]
        for fault in outages + [f for f in _faults(summed, "faults") if f.cause in _GRADUAL]:
            self._note(fault)
        self.suspected = _faults(summed, "suspected")
        return now.ranking if outages else summed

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

"""The collection of one epoch's events."""

from collections.abc import Iterable

from dropvote import limits
from dropvote.arrays import Ints
from dropvote.events import Event
from dropvote.evidence.columns import tabulate
from dropvote.evidence.epoch import Evidence
from dropvote.evidence.joining import join
from dropvote.evidence.refusals import Refusals
from dropvote.evidence.sifting import sift
from dropvote.evidence.table import Table

_LOOSE_EVENTS = 20_000  # that are kept as they are, before they become a table


class Tally:
    """Collects one epoch's events. Neither their order nor duplicates change the evidence."""

    def __init__(self, epoch_start: int, epoch_end: int) -> None:
        self.epoch_start, self.epoch_end = epoch_start, epoch_end
        self.refusals = Refusals()
        self._loose: list[Event] = []
        self._tables: list[Table] = []
        self._room = 3 * limits.MAX_REPORTS_PER_HOST  # events to take before the limits are applied

    def add(self, event: Event) -> None:
        self._loose.append(event)
        if len(self._loose) >= _LOOSE_EVENTS:
            loose, self._loose = self._loose, []
            self.add_table(tabulate(loose))

    def extend(self, events: Iterable[Event]) -> None:
        for event in events:
            self.add(event)

    def add_table(self, events: Table) -> None:
        self._tables.append(events)
        self._room -= len(events)
        if self._room <= 0:
            self._room = 4 * len(self.events()) + limits.MAX_REPORTS_PER_HOST

    def events(self) -> Table:
        """Give the events that count. An equal tally can be made from them and `refusals`."""
        return self._sift()[0]

    def evidence(self) -> Evidence:
        table = join(*self._sift())
        return Evidence(self.epoch_start, self.epoch_end, table, self.refusals.count())

    def _sift(self) -> tuple[Table, Ints]:
        tables = [*self._tables, tabulate(self._loose)]
        events, flow = sift(Table.joined(tables), self.refusals)
        if len(events) < sum(map(len, tables)):
            events = events.trimmed()
        self._tables, self._loose = [events], []
        return events, flow

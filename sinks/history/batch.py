"""Rows on their way to the history, sorted into the files that they belong in."""

from collections import defaultdict
from collections.abc import Iterable

import orjson

from dropvote.incidents import Incident
from dropvote.topology import Topology
from sinks.history import rows
from sinks.history.tables import EPOCHS, FAULTS, INCIDENTS, LABELS, VERDICTS, Table
from sinks.records import Json
from sinks.store.rankings import summary_of


class Batch:
    """Rows that wait to be written. Of two with one key, the later stands."""

    def __init__(self) -> None:
        self.files: dict[tuple[str, int], dict[tuple[object, ...], bytes]] = defaultdict(dict)
        # The values of the key's first column whose stored rows all go.
        self.replaced: dict[tuple[str, int], set[int]] = defaultdict(set)
        self._labels: dict[int, set[tuple[str, str | None]]] = defaultdict(set)
        self.rows = 0

    def add(self, table: Table, moment: float, row: Json) -> None:
        key = tuple(row[column] for column in table.key)
        # orjson's bytes keep a spare kilobyte each, which adding the newline leaves behind.
        self.files[table.name, table.file_start(moment)][key] = orjson.dumps(row) + b"\n"
        self.rows += 1

    def replace(self, table: Table, moment: int, new: Iterable[Json]) -> None:
        """Put these rows in the place of all whose key starts with `moment`."""
        file = table.name, table.file_start(moment)
        if moment in self.replaced[file]:
            self.files[file] = {k: row for k, row in self.files[file].items() if k[0] != moment}
        self.replaced[file].add(moment)
        self.files.setdefault(file, {})
        for row in new:
            self.add(table, moment, row)

    def add_verdict(self, verdict: Json) -> None:
        start = verdict["epoch_start"]
        self.add(VERDICTS, start, rows.verdict_row(verdict))
        known = self._labels[LABELS.file_start(start)]
        for kind, text in set(rows.labels_of(verdict)) - known:
            known.add((kind, text))
            if text is not None:
                self.add(LABELS, start, {"kind": kind, "label": text, "folded": text.casefold()})

    def add_ranking(self, ranking: Json, topology: Topology | None) -> None:
        start = ranking["epoch_start"]
        self.add(EPOCHS, start, {"epoch_start": start, "summary": summary_of(ranking)})
        self.replace(FAULTS, start, rows.fault_rows(ranking, topology))

    def add_incident(self, incident: Incident) -> None:
        # Its start may move, when it takes over from another. The time in its id never does.
        self.add(INCIDENTS, int(incident.id.partition("-")[0]), rows.incident_row(incident))

    def starts(self, table: Table) -> list[int]:
        return sorted(start for name, start in self.files if name == table.name)

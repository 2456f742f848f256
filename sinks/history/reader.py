"""Reads the history, in bounded memory, while a sink may be writing it."""

import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from pathlib import Path

import duckdb
import orjson

from dropvote.errors import UserError
from dropvote.incidents.incident import WITHDRAWN
from dropvote.printable import printable
from dropvote.redis.store import Client
from sinks.history.folder import DAMAGED, Database, File, Folder, connect, fetch, first_line, pinned
from sinks.history.tables import AGENTS, COUNTS, EPOCHS, INCIDENTS, LABELS, VERDICTS, Table
from sinks.records import DAY, Json

log = logging.getLogger(__name__)

MEGABYTES, THREADS = 200, 2  # for each reading. The sink makes two at a time.
FILES_AT_ONCE = 48
LOCATION_KEY = "sink:history"


class Reading:
    """One search's or one report's look at the files. One that cannot be read is passed over."""

    def __init__(self, folder: Folder, database: Database) -> None:
        self.folder, self.database = folder, database
        self.unreadable: dict[File, str] = {}  # with the cause
        self._labels: dict[tuple[tuple[File, ...], str], list[Json]] = {}

    def scan(self, files: Sequence[File], query: str, **parameters: object) -> list[Json]:
        """Run a query on `read_parquet($files)`, a few files at a time, and give all its rows."""
        found = []
        for first in range(0, len(files), FILES_AT_ONCE):
            some = files[first : first + FILES_AT_ONCE]
            try:
                with pinned(file.path for file in some) as names:
                    found += fetch(self.database, query, {"files": names, **parameters})
            except (OSError, duckdb.Error, UnicodeDecodeError) as error:
                if len(some) > 1:
                    found += [row for one in some for row in self.scan([one], query, **parameters)]
                else:
                    self.unreadable[some[0]] = cause = first_line(error)
                    log.warning("Cannot read %s: %s", some[0].path, printable(cause))
        return found

    def select(
        self, table: Table, since: float, until: float, query: str, /, **parameters: object
    ) -> list[Json]:
        return self.scan(self.folder.files(table, since, until), query, **parameters)

    def doubts(self) -> list[str]:
        """Give a sentence on the files that were passed over, if there were any."""
        if not self.unreadable:
            return []
        first, *others = (f"{file.path.parent.name}/{file.path.name}" for file in self.unreadable)
        more = f" and {len(others):,} more" if others else ""
        return [f"The history's file {first}{more} could not be read."]

    def summaries(self, since: float, until: float) -> list[Json]:
        """Give those of the epochs that start from `since` to `until`, the newest first."""
        query = """SELECT summary FROM read_parquet($files)
            WHERE epoch_start BETWEEN $since AND $until ORDER BY epoch_start DESC"""
        rows = self.select(EPOCHS, since, until, query, since=since, until=until)
        return [orjson.loads(row["summary"]) for row in rows]

    def counts(self, since: float, until: float) -> dict[int, int]:
        """Give how many verdicts can be found of each epoch that starts in a range."""
        self._labels.clear()  # labels that were read before the counts may lack some
        labelled = {
            file.start
            for file in self.folder.files(LABELS, since, until)
            if not file.path.with_suffix(DAMAGED).exists()
        }
        starts = (file.start for file in self.folder.files(VERDICTS, since, until))
        kept = {start for start in starts if LABELS.file_start(start) in labelled}
        query = "FROM read_parquet($files) WHERE epoch_start BETWEEN $since AND $until"
        rows = self.select(COUNTS, since, until, query, since=since, until=until)
        return {row["epoch_start"]: row["verdicts"] for row in rows if row["start"] in kept}

    def oldest_verdicts(self) -> int:
        """Give the start of the oldest file of verdicts, or 0 if no flow ever retransmitted."""
        return next((file.start for file in self.folder.files(VERDICTS)[-1:]), 0)

    def labels(
        self, since: float, until: float, kinds: Sequence[str], containing: str = ""
    ) -> set[str]:
        """Give the labels of a range's verdicts. `containing` is in lower case."""
        files = tuple(self.folder.files(LABELS, since, until))
        if not containing:
            query = "SELECT label FROM read_parquet($files) WHERE kind IN $kinds GROUP BY label"
            return {row["label"] for row in self.scan(files, query, kinds=list(kinds))}
        if (files, containing) not in self._labels:  # a search asks for one text as many kinds
            query = (
                "SELECT DISTINCT kind, label FROM read_parquet($files) WHERE contains(folded, $t)"
            )
            self._labels[files, containing] = self.scan(files, query, t=containing)
        return {row["label"] for row in self._labels[files, containing] if row["kind"] in kinds}

    def spans(self, since: float, until: float) -> list[Json]:
        return self.select(AGENTS, since, until, "FROM read_parquet($files) ORDER BY start DESC")

    def incidents(self, since: float, until: float, status: str | None = None) -> list[Json]:
        """Give the incidents that overlap a range, the newest first. None is withdrawn."""
        query = """SELECT incident FROM read_parquet($files)
            WHERE (status = 'open' OR last_blamed > $since) AND start <= $until
                AND status != $withdrawn AND status = coalesce($status, status)
            ORDER BY start DESC"""
        given = {"since": since, "until": until, "status": status, "withdrawn": WITHDRAWN}
        rows = self.scan(self.folder.files(INCIDENTS, 0, until + DAY), query, **given)
        return [orjson.loads(row["incident"]) for row in rows]

    def incident(self, wanted: str) -> Json | None:
        start = wanted.partition("-")[0]
        if not (start.isdecimal() and len(start) < 12):
            return None
        query = "SELECT incident FROM read_parquet($files) WHERE id = $id AND status != 'withdrawn'"
        rows = self.select(INCIDENTS, int(start), int(start), query, id=wanted)
        return orjson.loads(rows[0]["incident"]) if rows else None


class History:
    """Any thread may use it."""

    def __init__(self, folder: Folder) -> None:
        self.folder = folder
        self._oldest: dict[str, tuple[object, int | None]] = {}

    @classmethod
    def open(cls, directory: Path) -> "History":
        """Raises UserError unless a sink has written there, in a format that this release reads."""
        folder = Folder(directory)
        if folder.state() is None:
            raise UserError(
                f"There is no history in {directory}. Give the directory of `sink --history`."
            )
        return cls(folder)

    @contextmanager
    def reading(self) -> Iterator[Reading]:
        with closing(connect(MEGABYTES, THREADS)) as database:
            yield Reading(self.folder, database)

    def reach(self) -> Json:
        """Give the start of the oldest epoch whose verdicts are kept, and whose faults are."""
        return {"verdicts_since": self._since(VERDICTS), "faults_since": self._since(EPOCHS)}

    def _since(self, table: Table) -> int | None:
        try:
            oldest = self.folder.files(table)[-1]
            version = oldest, oldest.path.stat().st_mtime_ns
        except (IndexError, OSError):
            return None
        if self._oldest.get(table.name, (None,))[0] != version:
            with self.reading() as reading:
                rows = reading.scan(
                    [oldest], "SELECT min(epoch_start) AS e FROM read_parquet($files)"
                )
            self._oldest[table.name] = version, rows[0]["e"] if rows else oldest.end
        return self._oldest[table.name][1]


def reading_of(history: History | None) -> AbstractContextManager[Reading | None]:
    return history.reading() if history else nullcontext()


def note_location(client: Client, folder: Folder) -> None:
    """Tell the commands that run on the sink's machine where its history is."""
    client.set(client.key(LOCATION_KEY), bytes(folder.path), ex=DAY)


def noted_location(client: Client) -> Path | None:
    path = client.get(client.key(LOCATION_KEY))
    return Path(os.fsdecode(path)) if path else None

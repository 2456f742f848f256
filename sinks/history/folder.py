"""The history's directory: its files, its state, and DuckDB's way to them."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime
from math import inf
from pathlib import Path
from typing import NamedTuple

import duckdb
import orjson

from dropvote.errors import UserError
from sinks.history.tables import VERSION, Table
from sinks.records import Json

STATE = "history.json"
DAMAGED = ".damaged"  # the suffix of a file that the writer could not read
_STAMP = "%Y-%m-%dT%H%MZ"
_FILE_NAME = re.compile(r"\d{4}-\d\d-\d\dT\d{4}Z\.parquet")

Database = duckdb.DuckDBPyConnection


class File(NamedTuple):
    start: int
    end: int
    path: Path


def connect(megabytes: int, threads: int, spill_to: Path | None = None) -> Database:
    """Give a DuckDB in memory, which fetches no extension and remembers nothing of any file."""
    return duckdb.connect(
        config={
            "memory_limit": f"{megabytes}MB",
            "threads": threads,
            "temp_directory": str(spill_to or ""),
            "autoinstall_known_extensions": False,
            "autoload_known_extensions": False,
            "enable_external_file_cache": False,
            "allocator_background_threads": True,  # which hand freed memory back to the system
        }
    )


@contextmanager
def pinned(paths: Iterable[Path]) -> Iterator[list[str]]:
    """Open files, and give names that go on meaning them though they are replaced or deleted.

    DuckDB opens a file several times in one query. It would also take a `*` or a `[` in the
    directory's name for a pattern. Raises OSError, as for a file that has just expired.
    """
    with ExitStack() as opened:
        yield [f"/dev/fd/{opened.enter_context(path.open('rb')).fileno()}" for path in paths]


def fetch(database: Database, query: str, parameters: Json | None = None) -> list[Json]:
    """Give a query's rows, each by its columns' names."""
    result = database.execute(query, parameters)
    names = [column[0] for column in result.description]
    return [dict(zip(names, row, strict=True)) for row in result.fetchall()]


def first_line(error: Exception) -> str:
    return (getattr(error, "strerror", None) or str(error)).partition("\n")[0]


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path.absolute()

    def state(self) -> Json | None:
        """Give None if no sink has written here yet. Raises UserError."""
        file = self.path / STATE
        try:
            state = orjson.loads(file.read_bytes())
            version = state["v"]
            if version == VERSION and all(
                re.fullmatch("[0-9]+:[0-9]+", at) for at in state["positions"].values()
            ):
                return dict(state)
            if version > VERSION:
                raise UserError(
                    f"The history in {self.path} has format {version}, and this release reads "
                    f"format {VERSION}. Upgrade dropvote, or give another directory."
                )
        except FileNotFoundError:
            return None
        except OSError as error:
            raise UserError(f"Cannot read the history in {self.path}: {error.strerror}.") from None
        except (ValueError, TypeError, KeyError, AttributeError):
            pass
        raise UserError(
            f"{file} is damaged. Delete it: the sink keeps the other files, and reads Kafka again."
        )

    def file(self, table: Table, start: int) -> Path:
        name = datetime.fromtimestamp(start, UTC).strftime(_STAMP)
        return self.path / table.name / f"{name}.parquet"

    def files(self, table: Table, since: float = 0, until: float = inf) -> list[File]:
        """Give the files that overlap a range, the newest first. Others' files are left alone."""
        found = []
        with suppress(FileNotFoundError):
            for name in filter(_FILE_NAME.fullmatch, os.listdir(self.path / table.name)):
                with suppress(ValueError):
                    start = int(datetime.fromisoformat(name.removesuffix(".parquet")).timestamp())
                    if since < start + table.span and start <= until:
                        found.append(File(start, start + table.span, self.path / table.name / name))
        return sorted(found, reverse=True)

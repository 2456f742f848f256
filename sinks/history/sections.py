"""A review as plain tables, for a terminal and for a spreadsheet."""

import csv
import io
from collections.abc import Iterator

from dropvote.printable import printable
from dropvote.times import format_time
from sinks.records import Json

_TIMES = {"since", "until", "start", "last_blamed", "last_seen", "last_start"}
_LISTS = ("worst_links", "worst_others", "repeat_offenders", "workloads", "services", "causes")


def sections(report: Json) -> Iterator[tuple[str, list[Json]]]:
    """Yield each part's name and its rows, none of which nests."""
    period = {name: report[name] for name in ("since", "until", "watched_seconds", "notes")}
    yield "totals", [period | report["totals"]]
    for name in (*_LISTS, "incidents"):
        yield name, report[name]
    repair = dict(report["time_to_repair"])
    histogram = repair.pop("histogram")
    yield "time_to_repair", [repair]
    yield "repair_histogram", histogram
    yield "timeline", [bar | {"flows": sum(bar["flows"].values())} for bar in report["timeline"]]


def _cell(column: str, value: object) -> object:
    if column in _TIMES and isinstance(value, int | float):
        return format_time(value)
    if isinstance(value, list):
        value = " ".join(value)
    if not isinstance(value, str):
        return value
    # A spreadsheet would run a name that starts like a formula.
    return "'" * value.lstrip().startswith(("=", "+", "-", "@")) + printable(value)


def to_csv(report: Json) -> str:
    """Give one table, whose first column names the part that each row is of."""
    rows = [
        {"section": name} | {column: _cell(column, value) for column, value in row.items()}
        for name, own in sections(report)
        for row in own
    ]
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(column for row in rows for column in row)))
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()

"""What `report` prints. Names are always plain text, never markup."""

from collections.abc import Callable, Iterator
from typing import Any

from rich import box
from rich.console import RenderableType
from rich.table import Column, Table
from rich.text import Text

from dropvote.incidents.causes import cause_named
from dropvote.printable import percent, printable
from dropvote.times import format_duration, format_time
from sinks.records import Json

_LEVELS = "▁▂▃▄▅▆▇█"
_BAR = 24  # characters


def _label(cause: str) -> str:
    return cause_named(cause).label


_number = "{:,}".format
# Each field's heading, and its text. A heading that starts with # is that of a number.
_COLUMNS: dict[str, tuple[str, Callable[[Any], str]]] = {
    "place": ("Where", str),
    "name": ("Name", str),
    "tier": ("Tier", str),
    "cause": ("Cause", _label),
    "causes": ("Cause", lambda causes: ", ".join(map(_label, causes))),
    "flows": ("#Flows hit", _number),
    "retransmissions": ("#Resent", _number),
    "stalled": ("#Stalled", _number),
    "places": ("#Places", _number),
    "incidents": ("#Incidents", _number),
    "seconds": ("#At fault", format_duration),
    "worst_drop_rate": ("#Worst rate", lambda rate: f"{percent(rate)}%"),
    "last_start": ("Last began", format_time),
    "start": ("Began", format_time),
    "status": ("Status", str),
    "label": ("Lasted", str),
    "bar": ("", str),
}
_WORST = ("place", "causes", "flows", "seconds", "worst_drop_rate", "incidents")
_HARMED = ("name", "flows", "retransmissions", "stalled")


def _table(title: str, rows: list[Json], fields: tuple[str, ...]) -> Iterator[RenderableType]:
    if not rows:
        return
    columns = (
        Column(heading.lstrip("#"), justify="right" if "#" in heading else "left", overflow="fold")
        for heading, _ in map(_COLUMNS.__getitem__, fields)
    )
    table = Table(
        *columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1)
    )
    for row in rows:
        texts = ("" if row[name] is None else _COLUMNS[name][1](row[name]) for name in fields)
        table.add_row(*(Text(printable(text)) for text in texts))
    yield from (Text(f"\n{title}", "bold"), table)


def _timeline(report: Json) -> Iterator[RenderableType]:
    flows = [sum(bar["flows"].values()) for bar in report["timeline"]]
    if most := max(flows, default=0):
        marks = (
            _LEVELS[int(count / most * 7)] if count else "." if bar["watched_seconds"] else " "
            for count, bar in zip(flows, report["timeline"], strict=True)
        )
        step, first = format_duration(report["step"]), format_time(report["timeline"][0]["start"])
        yield Text(f"\nFlows hit in each {step} from {first}, at most {most:,}", "bold")
        yield Text("".join(marks), overflow="fold")


def _repairs(repair: Json) -> Iterator[RenderableType]:
    if most := max(row["incidents"] for row in repair["histogram"]):
        rows = [
            row | {"bar": "█" * round(_BAR * row["incidents"] / most)}
            for row in repair["histogram"]
        ]
        median, p90 = (format_duration(repair[f"{name}_seconds"]) for name in ("median", "p90"))
        title = f"Time to repair: median {median}, and 90% within {p90}"
        yield from _table(title, rows, ("label", "incidents", "bar"))
    if repair["unconfirmed"]:
        yield Text(
            f"\n{repair['unconfirmed']:,} ended with no repair seen, and have no time to repair."
        )


def report_lines(report: Json) -> Iterator[RenderableType]:
    yield Text(printable(report["summary"]), "bold")
    yield from (Text(printable(note), "yellow") for note in report["notes"])
    yield from _timeline(report)
    yield from _table("Worst links", report["worst_links"], _WORST)
    yield from _table("Worst switches, hosts and other places", report["worst_others"], _WORST)
    repeated = ("place", "incidents", "seconds", "flows", "last_start")
    yield from _table("Repeat offenders", report["repeat_offenders"], repeated)
    yield from _repairs(report["time_to_repair"])
    yield from _table("Workloads harmed", report["workloads"], _HARMED)
    yield from _table("Services harmed", report["services"], _HARMED)
    by_cause = ("cause", "tier", "places", "seconds", "flows")
    yield from _table("Faults by cause and tier", report["causes"], by_cause)
    if report["place"]:
        incidents = [
            i | {"status": i["resolution"] or i["status"], "seconds": i["last_blamed"] - i["start"]}
            for i in report["incidents"]
        ]
        yield from _table("Incidents", incidents, ("start", "place", "cause", "seconds", "status"))

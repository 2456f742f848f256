"""A review as one picture."""

from datetime import UTC, datetime, timedelta
from pathlib import Path
from textwrap import fill
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dropvote.incidents.causes import cause_named
from dropvote.printable import printable
from dropvote.times import format_duration
from sinks.records import Json

ROWS = 8
_LONGEST_LABEL = 44


def _bars(axes: Axes, title: str, rows: list[tuple[str, float]]) -> None:
    labels = [printable(label)[:_LONGEST_LABEL] for label, _ in rows[:ROWS]]
    axes.barh(range(len(labels)), [value for _, value in rows[:ROWS]], color="#0072B2")
    axes.set_yticks(range(len(labels)), labels)
    axes.set_ylim(ROWS - 0.5, -0.5)
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    axes.set_title(title, loc="left")
    if not any(value for _, value in rows):
        axes.set_axis_off()
        axes.text(0, 0.9, "None", transform=axes.transAxes)


def _timeline(axes: Any, report: Json) -> None:
    bars = report["timeline"]
    starts = [datetime.fromtimestamp(bar["start"], UTC) for bar in bars]
    width, below = timedelta(seconds=report["step"]), [0] * len(bars)
    for cause in sorted({cause for bar in bars for cause in bar["flows"]}):
        flows = [bar["flows"].get(cause, 0) for bar in bars]
        axes.bar(starts, flows, width, below, align="edge", label=cause_named(cause).label)
        below = [a + b for a, b in zip(below, flows, strict=True)]
    gaps = [start for start, bar in zip(starts, bars, strict=True) if not bar["watched_seconds"]]
    if gaps:
        height = max(*below, 1)
        axes.bar(gaps, height, width, align="edge", color="#e4e4e4", label="no data")
    if gaps or any(below):
        axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
        axes.xaxis.set_major_locator(locator := AutoDateLocator(UTC))  # type: ignore[no-untyped-call]
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, UTC))  # type: ignore[no-untyped-call]
    else:
        axes.set_xticks([])
    axes.set_title(f"Flows hit in each {format_duration(report['step'])} (UTC)", loc="left")


def plot_report(report: Json, file: Path) -> None:
    """Raises OSError."""
    style: Any = {"text.parse_math": False, "font.size": 9}  # a name may have a $ in it
    with rc_context(style | {"axes.spines.top": False, "axes.spines.right": False}):
        figure = Figure(figsize=(11, 9), layout="constrained")
        figure.suptitle(fill(printable(" ".join([report["summary"], *report["notes"]])), 120))
        rows = figure.add_gridspec(2, 1, height_ratios=[1, 2])
        _timeline(figure.add_subfigure(rows[0]).subplots(), report)
        (links, harmed), (causes, repairs) = figure.add_subfigure(rows[1]).subplots(2, 2)
        _bars(
            links,
            "Worst links, by flows hit",
            [(r["place"], r["flows"]) for r in report["worst_links"]],
        )
        hurt = report["workloads"] or report["services"]
        _bars(harmed, "Harmed, by flows hit", [(row["name"], row["flows"]) for row in hurt])
        kinds = [
            (f"{cause_named(r['cause']).label}, {r['tier']}", r["flows"]) for r in report["causes"]
        ]
        _bars(causes, "Cause and tier, by flows hit", kinds)
        lasted = [(row["label"], row["incidents"]) for row in report["time_to_repair"]["histogram"]]
        _bars(repairs, "Incidents, by time to repair", lasted)
        figure.savefig(file, dpi=110)

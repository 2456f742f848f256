"""What `top` and `explain` print. Names are always plain text, never markup."""

from collections.abc import Iterable
from typing import Any

from rich import box
from rich.console import Group, RenderableType
from rich.table import Column, Table
from rich.text import Text

from dropvote.cli.ranking_table import ranking_table
from dropvote.endpoints import Endpoint
from dropvote.printable import printable
from sinks.incidents import OPEN
from sinks.records import Json
from sinks.search.explanation import NO_PATH, NOISE
from sinks.times import format_duration, format_time

_STYLES = {
    "healthy": "bold green",
    "suspect": "bold yellow",
    "partial": "bold yellow",
    "fault": "bold red",
    "stale": "bold reverse yellow",
}


def banner(state: str, summary: str) -> Text:
    return Text(printable(f"{state.upper()}  {summary}"), _STYLES[state])


def top_screen(report: Json, rows: int) -> RenderableType:
    """Show the fabric's condition, the open incidents, and the ranking."""
    parts: list[RenderableType] = [banner(report["state"], report["summary"])]
    incidents = [incident for incident in report["incidents"] if incident["status"] == OPEN]
    parts.append(_incident_table(incidents) if incidents else Text())
    if report["stale"] and not (report["blamed"] or report.get("blamed_switches")):
        # Its table would say, in green, that nothing is blamed.
        parts.append(Text(f"The last epoch ended at {format_time(report['epoch_end'])}."))
    else:
        parts.append(ranking_table(_with_defaults(report), rows=rows))
    return Group(*parts)


def _with_defaults(ranking: Json) -> Json:
    """Fill in what the sink accepts a ranking without, and its table needs."""
    given = _without_nulls(ranking)
    links = [{"flows": 0, "adjusted_votes": 0, **link} for link in given["links"]]
    return {"type": "ranking", "flows": 0, "algorithm1": [], **given, "links": links}


def _without_nulls(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _without_nulls(inner) for name, inner in value.items() if inner is not None}
    return list(map(_without_nulls, value)) if isinstance(value, list) else value


def _incident_table(incidents: Iterable[Json]) -> Table:
    headers = ("Incident, in order of repair", "For", "Flows an epoch", "Services")
    columns = (Column(header, overflow="fold") for header in headers)
    table = Table(*columns, box=box.SIMPLE_HEAD, pad_edge=False)
    for incident in incidents:
        cells = (
            "switch " * (incident["kind"] == "switch")
            + incident["title"]
            + " (clearing)" * bool(incident["clean_epochs"]),
            format_duration(incident["last_blamed"] - incident["start"]),
            f"{incident['impact']:,.0f}",
            ", ".join(list(incident["services"])[:5]),
        )
        table.add_row(*(Text(printable(cell)) for cell in cells))
    return table


def explanation_lines(explanation: Json) -> Iterable[Text]:
    """Give three lines a flow, which no terminal's width will cut, and the answer last."""
    for verdict in reversed(explanation["flows"]):
        flow = verdict["flow"]
        ends = f"{Endpoint(flow['src'], flow['sport'])} -> {Endpoint(flow['dst'], flow['dport'])}"
        about = [verdict["host"], ends, verdict.get("service")]
        hops = " > ".join(hop or "?" for hop in verdict.get("path") or ()) or "not traced"
        resent = f"{verdict.get('retransmissions') or 0:,.0f} resent"
        style = "" if verdict["cause"] in (NOISE, NO_PATH) else "red"
        yield Text(
            printable("  ".join([format_time(verdict["epoch_start"]), *filter(None, about)]))
        )
        yield Text(printable(f"    path   {hops}{' (uncertain)' * bool(verdict.get('uncertain'))}"))
        yield Text.assemble("    cause  ", (printable(verdict["cause"]), style), f", {resent}")
    if explanation["flows"]:
        yield Text()
    for cause, count in explanation["causes"].items():
        yield Text(printable(f"{count:>7,}  {cause}"))
    yield Text(explanation["summary"], "bold")

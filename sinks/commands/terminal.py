"""What `top` and `explain` print. Names are always plain text, never markup."""

from collections.abc import Iterable
from typing import Any

from rich import box
from rich.console import Group, RenderableType
from rich.table import Column, Table
from rich.text import Text

from dropvote.cli.ranking_table import ranking_table
from dropvote.endpoints import Endpoint
from dropvote.incidents import OPEN
from dropvote.printable import printable
from dropvote.times import format_duration, format_time
from sinks.names.spelling import ENDS, names_of, spelt
from sinks.records import Json
from sinks.search.causes import CONGESTION, FAULT, reason_of
from sinks.search.explanation import CLEAR
from sinks.status.rates import format_loss, format_lost_packets

_STYLES = {
    "healthy": "bold green",
    "suspect": "bold yellow",
    "partial": "bold yellow",
    "fault": "bold red",
    "stale": "bold reverse yellow",
}
_INCIDENT_STYLES = {"critical": "bold red", "warning": "yellow"}
_UNBROKEN_TITLE = 32  # characters, which leave the other columns room in 80
_OUTCOME_STYLES = {FAULT: "red", CONGESTION: "yellow", CLEAR: "green"}


def banner(state: str, summary: str) -> Text:
    return Text(printable(f"{state.upper()}  {summary}"), _STYLES[state])


def top_screen(report: Json, rows: int, algorithm1: bool = False) -> RenderableType:
    """Show the fabric's condition, what to act on, and then the ranking."""
    parts: list[RenderableType] = [banner(report["state"], report["summary"])]
    incidents = [incident for incident in report["incidents"] if incident["status"] == OPEN]
    parts.append(_incident_table(incidents) if incidents else Text())
    parts += map(_maintenance_line, report.get("maintenance", ()))
    if report["stale"] and not (report["blamed"] or report.get("blamed_switches")):
        # Its table would say, in green, that nothing is blamed.
        parts.append(Text(f"The last epoch ended at {format_time(report['epoch_end'])}."))
    else:
        parts.append(ranking_table(_with_defaults(report), rows=rows, algorithm1=algorithm1))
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


def _incident_table(incidents: list[Json]) -> Table:
    headers = ("#", "Repair, in this order", "State", "Drops", "Lost/s", "For", "Services")
    columns = [Column(header, overflow="fold") for header in headers]
    # The services give way first, so that a link's name can be copied from one line.
    columns[1].no_wrap = all(len(incident["title"]) <= _UNBROKEN_TITLE for incident in incidents)
    table = Table(*columns, box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for number, incident in enumerate(incidents, 1):
        state = _incident_state(incident)
        cells = (
            str(number),
            "switch " * (incident["kind"] == "switch") + incident["title"],
            state,
            format_loss(incident),
            format_lost_packets(incident),
            format_duration(incident["last_blamed"] - incident["start"]),
            ", ".join([*incident.get("workloads", ()), *incident["services"]][:3]),
        )
        style = _INCIDENT_STYLES.get(state, "dim")
        table.add_row(*(Text(printable(cell)) for cell in cells), style=style)
    return table


def _incident_state(incident: Json) -> str:
    if incident.get("maintenance"):
        return "maintenance"
    if incident.get("waiting_for_traffic"):
        return "unconfirmed"
    return "clearing" if incident["clean_epochs"] else incident.get("severity", "critical")


def _maintenance_line(window: Json) -> Text:
    line = f"In maintenance until {format_time(window['end'])}: {window['title']}, "
    return Text(printable(line + window["reason"]), "cyan")


def _flow_lines(flow: Json) -> Iterable[Text]:
    """Give a verdict's or a sample's flow and path, on lines that no terminal's width will cut."""
    ends = flow["flow"]
    both = f"{Endpoint(ends['src'], ends['sport'])} -> {Endpoint(ends['dst'], ends['dport'])}"
    about = [format_time(flow["epoch_start"]), flow["host"], both, flow.get("service")]
    hops = " > ".join(hop or "?" for hop in flow.get("path") or ()) or "not traced"
    yield Text(printable("  ".join(filter(None, about))))
    if any(names_of(flow)):
        yield Text(
            printable(f"    names  {' -> '.join(spelt(flow.get(end)) for end in ENDS.values())}")
        )
    yield Text(printable(f"    path   {hops}{' (uncertain)' * bool(flow.get('uncertain'))}"))


def explanation_lines(explanation: Json) -> Iterable[Text]:
    """Give three lines a flow, and the answer last, where a long list cannot push it away."""
    for sample in reversed(explanation["clean_paths"]):
        yield from _flow_lines(sample)
        yield Text.assemble("    ", ("clean", "green"), f"  {sample['segments']:,} sent, none lost")
    for verdict in reversed(explanation["flows"]):
        yield from _flow_lines(verdict)
        cause = printable(verdict["cause"]), _OUTCOME_STYLES.get(reason_of(verdict), "")
        resent = f"{verdict.get('retransmissions') or 0:,.0f} resent"
        yield Text.assemble("    cause  ", cause, f", {resent}")
    if explanation["flows"] or explanation["clean_paths"]:
        yield Text()
    for culprit in explanation["culprits"]:
        last = format_time(culprit["last_epoch"])
        yield Text(printable(f"{culprit['flows']:>7,}  {culprit['cause']}, last at {last}"))
    colour = _OUTCOME_STYLES.get(explanation["outcome"], "yellow")
    yield Text(printable(explanation["headline"]), f"bold {colour}")
    for note in explanation["notes"]:
        yield Text(printable(note))
    if explanation["truncated"]:
        yield Text(f"Only the newest {len(explanation['flows']):,} are listed: see --limit.")

"""What `top` and `explain` print. Names are always plain text, never markup."""

import time
from collections.abc import Iterable
from typing import Any

from rich import box
from rich.console import Group, RenderableType
from rich.table import Column, Table
from rich.text import Text

from dropvote.cli.ranking_table import ranking_table
from dropvote.endpoints import Endpoint
from dropvote.incidents import Incident, faults_in, in_order_of_repair
from dropvote.incidents.causes import place_of
from dropvote.incidents.shapes import fault_from_json
from dropvote.printable import printable
from dropvote.times import format_duration, format_time
from sinks.names.spelling import ENDS, names_of, spelt
from sinks.records import Json
from sinks.search.causes import CONGESTION, FAULT, reason_of
from sinks.search.explanation import CLEAR
from sinks.status.condition import is_in_maintenance
from sinks.status.rates import format_loss, format_lost_packets

_STYLES = {
    "healthy": "bold green",
    "suspect": "bold yellow",
    "partial": "bold yellow",
    "fault": "bold red",
    "stale": "bold reverse yellow",
}
_INCIDENT_STYLES = {"critical": "bold red", "warning": "yellow"}
_EXPLAINED = 5
_UNBROKEN_TITLE = 32  # characters, which leave the other columns room in 80
_OUTCOME_STYLES = {FAULT: "red", CONGESTION: "yellow", CLEAR: "green"}


def banner(state: str, summary: str) -> Text:
    return Text(printable(f"{state.upper()}  {summary}"), _STYLES[state])


def top_screen(report: Json, rows: int, algorithm1: bool = False) -> RenderableType:
    """Show the fabric's condition, what to act on, and then the ranking."""
    parts: list[RenderableType] = [banner(report["state"], report["summary"])]
    incidents = in_order_of_repair(
        map(Incident.from_json, [*report["incidents"], *report.get("other_incidents", ())])
    )
    for is_the_network, heading in ((True, "Repair, in this order"), (False, "Not the network")):
        if own := [i.to_json() for i in incidents if i.is_the_network == is_the_network]:
            parts += [_incident_table(own, heading), *_sentences(own)]
    parts.append(Text())
    parts += map(_maintenance_line, report.get("maintenance", ()))
    if report["stale"] and not faults_in(report):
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


def _sentences(incidents: list[Json]) -> Iterable[Text]:
    """Say what is wrong with the first few, which a cell has no room for."""
    for number, incident in enumerate(incidents[:_EXPLAINED], 1):
        back = " It has come back." * bool(incident["previous"])
        yield Text(printable(f" {number}. {incident['sentence']}{back}"))


def _incident_table(incidents: list[Json], heading: str) -> Table:
    headers = ("#", heading, "State", "Drops", "Lost/s", "For", "Services")
    columns = [Column(header, overflow="fold") for header in headers]
    # The services give way first, so that a link's name can be copied from one line.
    columns[1].no_wrap = all(len(incident["title"]) <= _UNBROKEN_TITLE for incident in incidents)
    table = Table(*columns, box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for number, incident in enumerate(incidents, 1):
        state = _incident_state(incident)
        cells = (
            str(number),
            incident["title"]
            if incident["kind"] == "link"
            else place_of(fault_from_json(incident)),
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
    if is_in_maintenance(incident, time.time()):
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
        label = verdict.get("label") if reason_of(verdict) == FAULT else None
        named = f"{verdict['cause']} ({label})" if label else verdict["cause"]
        cause = printable(named), _OUTCOME_STYLES.get(reason_of(verdict), "")
        resent = f"{verdict.get('retransmissions') or 0:,.0f} resent" + ", stalled" * bool(
            verdict.get("stalled")
        )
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

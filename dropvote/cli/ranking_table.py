"""A ranking as a terminal shows it. Names are always plain text, never markup."""

from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from typing import Any

from rich import box
from rich.console import Group, RenderableType
from rich.table import Column, Table
from rich.text import Text

from dropvote.completeness import unusable_paths
from dropvote.printable import percent, printable

Json = Mapping[str, Any]

ROWS = 10
SERVICES = 3
_GAPS = {
    "flows_without_path": "flows with no path",
    "partial_paths": "partial paths",
    "late_events": "late events",
    "rejected_events": "rejected events",
    "refused_events": "refused events",
    "expired_records": "expired records",
}


def ranking_table(
    ranking: Json,
    truth: Json | Iterable[Any] | None = None,
    rows: int = ROWS,
    algorithm1: bool = True,
) -> RenderableType:
    """Show what is blamed, what is congested, and the `rows` most voted links.

    `truth` is a truth record, or its failed links, as objects or as pairs.
    """
    failed = None if truth is None else _failed(truth)
    parts: list[RenderableType] = [_heading(ranking)]
    if ranking["blamed"] or ranking.get("blamed_switches"):
        parts.append(_blamed_table(ranking, failed))
    elif unusable_paths(ranking):
        parts.append(Text("Nothing is blamed, which proves little.", "yellow"))
    else:
        parts.append(Text("Nothing is blamed.", "green"))
    if ranking.get("congested"):
        parts.append(_congested_table(ranking["congested"]))
    if ranking["links"]:
        parts.append(_votes_table(ranking, failed, rows, algorithm1))
    parts += [Text(note, "yellow") for note in _notes(ranking, failed)]
    return Group(*parts)


def verdict_table(verdicts: Iterable[Json]) -> RenderableType:
    table = _table("Flow", "Host", ">Retrans.", "Verdict")
    for verdict in verdicts:
        flow = verdict["flow"]
        ends = f"{_endpoint(flow['src'], flow['sport'])} → {_endpoint(flow['dst'], flow['dport'])}"
        _add_row(table, ends, verdict["host"], verdict["retransmissions"], _cause(verdict))
    return table


def _table(*headers: str) -> Table:
    """Make a table that wraps long names rather than cutting them. ">" marks a numeric column."""
    columns = (
        Column(header.lstrip(">"), justify="right" if header[0] == ">" else "left", overflow="fold")
        for header in headers
    )
    return Table(*columns, box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)


def _add_row(table: Table, *cells: object, style: str | None = None) -> None:
    table.add_row(*(Text(printable(str(cell))) for cell in cells), style=style)


def _failed(truth: Json | Iterable[Any]) -> set[tuple[str, str]]:
    links = truth["failed"] if isinstance(truth, Mapping) else truth
    return {_ends(link) if isinstance(link, Mapping) else (link[0], link[1]) for link in links}


def _ends(link: Json) -> tuple[str, str]:
    return link["from"], link["to"]


def _link(link: Json) -> str:
    return " → ".join(
        f"{link[end]} ({port})" if (port := link.get(f"{end}_port")) else link[end]
        for end in ("from", "to")
    )


def _endpoint(address: str, port: int) -> str:
    return f"[{address}]:{port}" if ":" in address else f"{address}:{port}"


def _heading(ranking: Json) -> Text:
    start = datetime.fromtimestamp(ranking["epoch_start"], UTC)
    length = ranking["epoch_end"] - ranking["epoch_start"]
    kind = "slow" if ranking["type"] == "latency_ranking" else "retransmitting"
    count = ranking["flows"]
    heading = Text.assemble(
        (f"Epoch {start:%Y-%m-%d %H:%M:%S} UTC", "bold"),
        f", {length} s: {count:,} {kind} flow{'' if count == 1 else 's'}",
    )
    if hosts := ranking.get("completeness", {}).get("hosts"):
        heading.append(f", {hosts:,} host{'' if hosts == 1 else 's'}")
    return heading


def _loss(fault: Json) -> str:
    if fault.get("rtt") is not None:
        return f"{fault['rtt'] * 1000:.3g} ms"
    if fault.get("reason") == "black_hole":
        return "black hole"
    if fault.get("drop_rate") is None:
        return "-"
    interval = "-".join(map(percent, fault.get("drop_rate_interval") or ()))
    return f"{percent(fault['drop_rate'])}%" + (f" ({interval})" if interval else "")


def _add_services(table: Table, fault: Json) -> None:
    """They get a line of their own, so that the rest fits in 80 columns."""
    if services := list(fault.get("services") or ()):
        more = len(services) - SERVICES
        _add_row(table, "  " + ", ".join(services[:SERVICES]) + f" +{more}" * (more > 0))


def _blamed_table(ranking: Json, failed: set[tuple[str, str]] | None) -> Table:
    faults = [*ranking.get("blamed_switches", ()), *ranking["blamed"]]
    measure = "RTT" if ranking["type"] == "latency_ranking" else "Drop rate"
    headers = ["Blamed", ">Flows", measure, ">Evidence"]
    table = _table(*headers, *["Truth"] * (failed is not None))
    for fault in faults:
        name = f"switch {fault['name']}" if "name" in fault else _link(fault)
        if "candidates" in fault:
            name += f" (one of {len(fault['candidates'])} candidates)"
        evidence, epochs = fault.get("evidence"), fault.get("epochs", 1)
        cells = [
            name,
            fault.get("flows", "-"),
            _loss(fault),
            (f"{evidence:.0f}" if evidence else "-") + f" in {epochs} epochs" * (epochs > 1),
        ]
        if failed is not None:
            if "name" in fault:
                right = any(fault["name"] in link for link in failed)
            else:
                right = _ends(fault) in failed
            cells.append("failed" if right else "healthy")
        _add_row(table, *cells, style="bold red")
        _add_services(table, fault)
    return table


def _congested_table(links: Iterable[Json]) -> Table:
    table = _table("Congested: a full queue, not a fault", ">Flows", "Drop rate")
    for link in links:
        _add_row(table, _link(link), link.get("flows", "-"), _loss(link), style="yellow")
        _add_services(table, link)
    return table


def _votes_table(
    ranking: Json, failed: set[tuple[str, str]] | None, rows: int, algorithm1: bool
) -> Table:
    taken = set(map(_ends, ranking["algorithm1"]))
    headers = [">#", "Most voted", ">Votes", ">Flows", *[">Adjusted", "Algorithm 1"] * algorithm1]
    table = _table(*headers, *["Truth"] * (failed is not None))
    for place, link in enumerate(ranking["links"][:rows], 1):
        cells = [place, _link(link), f"{link['votes']:.2f}", link["flows"]]
        if algorithm1:
            cells += [f"{link['adjusted_votes']:.2f}", "taken" * (_ends(link) in taken)]
        if failed is not None:
            cells.append("failed" * (_ends(link) in failed))
        _add_row(table, *cells)
    return table


def _notes(ranking: Json, failed: set[tuple[str, str]] | None) -> Iterable[str]:
    switches = {switch["name"] for switch in ranking.get("blamed_switches", ())}
    missed = (failed or set()) - set(map(_ends, ranking["blamed"]))
    if names := [" → ".join(link) for link in sorted(missed) if switches.isdisjoint(link)]:
        yield printable(f"Failed but not blamed: {', '.join(names)}")
    if warning := unusable_paths(ranking):
        yield warning
    completeness = ranking.get("completeness", {})
    if gaps := [f"{text}: {completeness[k]:,}" for k, text in _GAPS.items() if completeness.get(k)]:
        yield "; ".join(gaps).capitalize()
    if skewed := completeness.get("skewed_hosts"):
        yield printable(f"Clocks far off: {', '.join(skewed)}")
    if ranking.get("time_limit_hit"):
        yield "The time limit was hit: this is the best cover found, and may not be the smallest."
    if cut := ranking.get("truncated"):
        yield "Left out for size: " + ", ".join(f"{count:,} {name}" for name, count in cut.items())


def _cause(verdict: Json) -> str:
    if verdict.get("reason") == "spurious":
        return "spurious"
    if verdict["link"] is None:
        return "no path"
    if verdict.get("reason") == "congestion":
        return f"congestion at {_link(verdict['link'])}"
    if verdict["noise"]:
        return "noise"
    if "switch" in verdict:
        return f"switch {verdict['switch']}"
    return " or ".join(map(_link, verdict.get("candidates") or [verdict["link"]]))

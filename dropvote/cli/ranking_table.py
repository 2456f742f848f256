"""A ranking as a terminal shows it. Names are always plain text, never markup."""

from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from typing import Any

import msgspec
from rich import box
from rich.console import Group, RenderableType
from rich.table import Column, Table
from rich.text import Text

from dropvote.completeness import unusable_paths
from dropvote.faults import Fault, Kind, Subject
from dropvote.incidents import faults_in, suspected_in
from dropvote.incidents.causes import (
    CONGESTION,
    LOSS,
    cause_named,
    is_the_network,
    place_of,
    sentence_of,
    title_of,
)
from dropvote.incidents.places import contains, with_subjects
from dropvote.printable import percent, printable

Json = Mapping[str, Any]

ROWS = 10
SERVICES = 3
EXPLAINED = 5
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
    """Show what is blamed, what is not the network, congested or only suspected, and the votes.

    `rows` limits the most voted links. `truth` is a truth record, or its failed links.
    """
    failed = None if truth is None else _failed(truth)
    parts: list[RenderableType] = [_heading(ranking)]
    found = faults_in(ranking)
    congested = [fault for fault in found if fault.cause == CONGESTION]
    blamed = [fault for fault in found if is_the_network(fault) and fault.cause != CONGESTION]
    if blamed:
        parts += [
            _blamed_table(blamed, ranking, None if truth is None else _true_subjects(truth)),
            *_sentences(blamed, ranking),
        ]
    elif unusable_paths(ranking):
        parts.append(Text("Nothing is blamed, which proves little.", "yellow"))
    else:
        parts.append(Text("Nothing is blamed.", "green"))
    if elsewhere := [fault for fault in found if not is_the_network(fault)]:
        parts += [_lesser_table("Not the network", elsewhere), *_sentences(elsewhere, ranking)]
    if congested:
        parts.append(_lesser_table("Congested: a full queue, not a fault", congested))
    if suspected := suspected_in(ranking):
        parts.append(_lesser_table("Suspected: too little evidence to alert", suspected))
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


def _true_subjects(truth: Json | Iterable[Any]) -> list[Subject]:
    subjects = [Subject.link(*link) for link in _failed(truth)]
    if isinstance(truth, Mapping):
        troubled = [each for trouble in truth.get("troubles", ()) for each in trouble["subjects"]]
        subjects += msgspec.convert(troubled, list[Subject])
        switches = (switch["name"] for switch in truth.get("failed_switches", ()))
        subjects += [Subject(Kind.SWITCH, name) for name in switches]
    return subjects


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


def _loss(fault: Fault) -> str:
    if fault.rtt is not None:
        return f"{fault.rtt * 1000:.3g} ms"
    if fault.cause not in (LOSS, CONGESTION):
        return cause_named(fault.cause).label
    if fault.drop_rate is None:
        return "-"
    interval = "-".join(map(percent, fault.drop_rate_interval or ()))
    return f"{percent(fault.drop_rate)}%" + (f" ({interval})" if interval else "")


def _names(fault: Fault) -> list[str]:
    """Give the name of each candidate."""
    alone = (with_subjects(fault, [subject]) for subject in fault.subjects)
    names = (title_of(each) if each.subject.links else place_of(each) for each in alone)
    return [name.replace(" <-> ", " ↔ ").replace(" -> ", " → ") for name in names]


def _add_services(table: Table, fault: Fault) -> None:
    """They get a line of their own, so that the rest fits in 80 columns."""
    if services := list(fault.services):
        more = len(services) - SERVICES
        _add_row(table, "  " + ", ".join(services[:SERVICES]) + f" +{more}" * (more > 0))


def _blamed_table(faults: list[Fault], ranking: Json, true: list[Subject] | None) -> Table:
    measure = "RTT" if ranking["type"] == "latency_ranking" else "Drop rate"
    headers = ["Blamed", ">Flows", measure, ">Evidence"]
    table = _table(*headers, *["Truth"] * (true is not None))
    for fault in faults:
        evidence = f"{fault.evidence:.0f}" if fault.evidence else "-"
        evidence += f" in {fault.epochs} epochs" * (fault.epochs > 1)
        among = f" (one of {len(fault.candidates)} candidates)" * bool(fault.candidates)
        for subject, name in zip(fault.subjects, _names(fault), strict=True):
            cells = [name + among, fault.flows, _loss(fault), evidence]
            if true is not None:
                right = any(_takes_in(subject, each) for each in true)
                cells.append("failed" if right else "healthy")
            _add_row(table, *cells, style="bold red")
        _add_services(table, fault)
    return table


def _takes_in(blamed: Subject, true: Subject) -> bool:
    if blamed.links:
        return not set(blamed.links).isdisjoint(true.links)
    return contains(blamed, true)


def _sentences(faults: list[Fault], ranking: Json) -> list[Text]:
    """Say what the worst few are and how that is known, where the table cannot."""
    if ranking["type"] == "latency_ranking":
        return []
    unusual = (f for f in faults[:EXPLAINED] if f.cause != LOSS or not f.subject.links)
    return [Text(printable(f" {sentence_of(fault)} {fault.why}".rstrip())) for fault in unusual]


def _lesser_table(heading: str, faults: Iterable[Fault]) -> Table:
    table = _table(heading, ">Flows", "Drop rate")
    for fault in faults:
        _add_row(table, " or ".join(_names(fault)), fault.flows, _loss(fault), style="yellow")
        _add_services(table, fault)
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
    subjects = [s for f in faults_in(ranking) if f.cause != CONGESTION for s in f.subjects]
    missed = (
        link
        for link in sorted(failed or ())
        if not any(_takes_in(s, Subject.link(*link)) for s in subjects)
    )
    if names := [" → ".join(link) for link in missed]:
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
    subject = verdict.get("subject")
    if subject and subject["kind"] != Kind.LINK:
        fault = Fault(verdict.get("cause") or LOSS, msgspec.convert(subject, Subject), 1, "")
        return f"{place_of(fault)}: {cause_named(fault.cause).label}"
    if verdict["link"] is None:
        return "no path"
    if verdict.get("reason") == "congestion":
        return f"congestion at {_link(verdict['link'])}"
    if verdict["noise"]:
        return "noise"
    if "switch" in verdict:
        return f"switch {verdict['switch']}"
    return " or ".join(map(_link, verdict.get("candidates") or [verdict["link"]]))

"""An epoch's ranking, as the JSON that is published."""

from collections import Counter
from typing import Any

import numpy as np
import orjson

from dropvote.analysis.findings import CONGESTION, Cause, Findings
from dropvote.analysis.paper.votes import Election, comparable, switch_votes
from dropvote.analysis.paths.cables import ports_at_fault
from dropvote.analysis.paths.quality import path_quality
from dropvote.analysis.paths.routes import Routes
from dropvote.analysis.settings import Settings
from dropvote.arrays import NONE, Floats, Ints
from dropvote.evidence import Evidence
from dropvote.topology import Link

Json = dict[str, Any]

VERSION = 1
MAX_BYTES = 900_000  # inside a Kafka broker's default limit of 1 MB on a record
MAX_CANDIDATES = 64  # of one fault
MAX_SERVICES = 20  # of one fault
MAX_SKEWED_HOSTS = 100
_MOST_IN_JSON = 2**53  # the largest integer that every reader holds exactly


def link_json(link: Link) -> Json:
    return {"from": link[0], "to": link[1]}


def build_ranking(
    kind: str,
    evidence: Evidence,
    settings: Settings,
    routes: Routes,
    votes: Floats,
    election: Election,
    findings: Findings,
) -> Json:
    voters = np.bincount(routes.link[routes.vote > 0], minlength=routes.link_count)
    switches, votes_of_switch, visitors = switch_votes(routes)
    faults = findings.faults
    if settings.method == "likelihood":
        faults = sorted(faults, key=lambda fault: -len(fault.flows))
    traced, everything = len(routes.walks.flows), findings.routes
    entries = [
        entry
        for fault in faults
        for entry in _blamed(fault, everything, _harm(fault, routes, evidence, kind))
    ]
    ranking = {
        "v": VERSION,
        "type": kind,
        "epoch_start": evidence.epoch_start,
        "epoch_end": evidence.epoch_end,
        "method": settings.method,
        "flows": routes.size,
        "total_votes": _votes(votes.sum()),
        "background_drop_rate": _figure(findings.background_drop_rate),
        "links": [
            link_json(routes.link_name(link))
            | {
                "votes": _votes(votes[link]),
                "adjusted_votes": _votes(election.adjusted[link]),
                "flows": int(voters[link]),
            }
            for link in _most_voted(votes, settings.top)
        ],
        "switches": [
            {
                "name": routes.name(int(switches[place])),
                "votes": _votes(votes_of_switch[place]),
                "flows": int(visitors[place]),
            }
            for place in _most_voted(votes_of_switch, settings.top)
        ],
        "algorithm1": [link_json(routes.link_name(link)) for link in election.taken],
        "blamed": _each_once([entry for entry in entries if entry["reason"] != CONGESTION]),
        "congested": _each_once([entry for entry in entries if entry["reason"] == CONGESTION]),
        "blamed_switches": [
            {"name": fault.switch} | _harm(fault, routes, evidence, kind)
            for fault in faults
            if fault.switch is not None
        ],
        "completeness": {
            "hosts": len(evidence.heard),
            "heartbeat_hosts": evidence.heartbeat_hosts,
            "flows_without_path": routes.size - traced,
            "partial_paths": traced - int(routes.complete.sum()),
            "samples": _samples(evidence),
            **path_quality(everything, blamed=bool(faults)),
            "late_events": evidence.late_events,
            "rejected_events": evidence.rejected_events,
            "refused_events": evidence.refused_events,
            "skewed_events": evidence.skewed_events,
            "skewed_hosts": sorted(evidence.skewed_hosts)[:MAX_SKEWED_HOSTS],
        },
    }
    if findings.recovering is not None:
        ranking["recovering"] = findings.recovering
    if findings.time_limit_hit:
        ranking["time_limit_hit"] = True
    left_out = Counter(
        skewed_hosts=len(evidence.skewed_hosts) - MAX_SKEWED_HOSTS,
        candidates=sum(len(fault.links[MAX_CANDIDATES:]) for fault in faults),
    )
    return _fit_in_a_record(ranking, +left_out)


def _samples(evidence: Evidence) -> int:
    """Count the sampled flows. One with no path of its own is in both lists."""
    flows = evidence.flows
    return len(evidence.samples) + int(((flows.weight > 0) & (flows.hop_count != NONE)).sum())


def _votes(votes: float) -> float:
    return round(float(votes), 10)


def _figure(value: float | None) -> float | None:
    return None if value is None else float(f"{value:.3g}")


def _most_voted(votes: Floats, top: int) -> list[int]:
    votes = comparable(votes)
    least = np.partition(votes, -top)[-top] if top < len(votes) else 0
    contenders: Ints = np.flatnonzero((votes >= least) & (votes > 0))
    ranked: list[int] = contenders[np.argsort(-votes[contenders], kind="stable")[:top]].tolist()
    return ranked


def _blamed(fault: Cause, routes: Routes, shared: Json) -> list[Json]:
    """Give a link's entry, or one for each candidate."""
    links = fault.links[:MAX_CANDIDATES]
    if len(links) > 1:
        shared["candidates"] = list(map(link_json, links))
    ports = {link: ports_at_fault(routes, link, fault.flows) for link in links}
    return [
        link_json(link) | dict(zip(("from_port", "to_port"), ports[link], strict=True)) | shared
        for link in links
    ]


def _each_once(entries: list[Json]) -> list[Json]:
    """Keep one entry for a link that is a candidate of two faults: that of the narrower one."""
    kept: dict[Link, Json] = {}
    for entry in sorted(entries, key=lambda entry: len(entry.get("candidates", ()))):
        kept.setdefault((entry["from"], entry["to"]), entry)
    return [entry for entry in entries if kept[entry["from"], entry["to"]] is entry]


def _harm(fault: Cause, routes: Routes, evidence: Evidence, kind: str) -> Json:
    seconds = evidence.epoch_end - evidence.epoch_start
    known = fault.segments is not None and fault.drop_rate is not None
    lost = (fault.segments or 0) * (fault.drop_rate or 0)
    flows, labels = fault.flows, routes.flows.service[fault.flows]
    services = Counter(routes.flows.named(labels[labels != NONE]))
    harm = {
        "flows": len(flows),
        "retransmissions": int(min(routes.counts[fault.flows].sum(dtype=float), _MOST_IN_JSON)),
        "drop_rate": _figure(fault.drop_rate),
        "drop_rate_interval": list(map(_figure, fault.interval)) if fault.interval else None,
        "evidence": None if fault.evidence is None else round(fault.evidence, 1),
        "reason": fault.reason,
        "epochs": fault.epochs,
        "segments": _figure(fault.segments),
        "lost_per_second": _figure(lost / seconds) if known else None,
        "services": dict(services.most_common(MAX_SERVICES)),
    }
    if fault.peer_segments is not None:
        harm["peer_segments"] = _figure(fault.peer_segments)
    if len(services) > MAX_SERVICES:
        harm["other_services"] = len(services) - MAX_SERVICES
    if len(flows) and kind == "latency_ranking":
        harm |= {"retransmissions": 0, "rtt": float(np.median(routes.flows.rtt[flows]))}
    return harm


def _fit_in_a_record(ranking: Json, left_out: Counter[str]) -> Json:
    """Halve the bulkiest list until the ranking fits, and say what is missing."""
    lists = ("links", "switches", "algorithm1", "blamed", "blamed_switches", "congested")
    while len(orjson.dumps(ranking)) > MAX_BYTES:
        name = max(lists, key=lambda name: len(orjson.dumps(ranking[name])))
        kept = len(ranking[name]) // 2
        left_out[name] += len(ranking[name]) - kept
        del ranking[name][kept:]
    if left_out:
        ranking["truncated"] = dict(left_out)
    return ranking

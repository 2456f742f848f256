"""An epoch's ranking, as the JSON that is published."""

from collections import Counter

import numpy as np
import orjson

from dropvote.analysis.findings import Findings
from dropvote.analysis.paper.votes import Election, comparable, switch_votes
from dropvote.analysis.paths.quality import path_quality
from dropvote.analysis.paths.routes import Routes
from dropvote.analysis.publishing import MAX_CANDIDATES, Publisher, figure, link_json
from dropvote.analysis.settings import Settings
from dropvote.arrays import NONE, Floats, Ints
from dropvote.evidence import Evidence
from dropvote.faults import NETWORK
from dropvote.results import VERSION, Json

MAX_BYTES = 900_000  # inside a Kafka broker's default limit of 1 MB on a record
MAX_SKEWED_HOSTS = 100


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
    traced, everything = len(routes.walks.flows), findings.routes
    seconds = evidence.epoch_end - evidence.epoch_start
    publisher = Publisher(findings, seconds, latency=kind == "latency_ranking")
    ranking = {
        "v": VERSION,
        "type": kind,
        "epoch_start": evidence.epoch_start,
        "epoch_end": evidence.epoch_end,
        "method": settings.method,
        "flows": routes.size,
        "total_votes": _votes(votes.sum()),
        "background_drop_rate": figure(findings.background_drop_rate),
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
        **publisher.lists(in_order=settings.method != "likelihood"),
        "completeness": {
            "hosts": len(evidence.heard),
            "heartbeat_hosts": evidence.heartbeat_hosts,
            "flows_without_path": routes.size - traced,
            "partial_paths": traced - int(routes.complete.sum()),
            "samples": _samples(evidence),
            **path_quality(
                everything, blamed=any(f.fault and f.fault.subject.kind in NETWORK for f in faults)
            ),
            "late_events": evidence.late_events,
            "rejected_events": evidence.rejected_events,
            "refused_events": evidence.refused_events,
            "skewed_events": evidence.skewed_events,
            "skewed_hosts": sorted(evidence.skewed_hosts)[:MAX_SKEWED_HOSTS],
        },
    }
    if findings.time_limit_hit:
        ranking["time_limit_hit"] = True
    left_out = Counter(
        skewed_hosts=len(evidence.skewed_hosts) - MAX_SKEWED_HOSTS,
        candidates=sum(len(f.fault.candidates[MAX_CANDIDATES:]) for f in faults if f.fault),
    )
    return _fit_in_a_record(ranking, +left_out)


def _samples(evidence: Evidence) -> int:
    """Count the sampled flows. One with no path of its own is in both lists."""
    flows = evidence.flows
    return len(evidence.samples) + int(((flows.weight > 0) & (flows.hop_count != NONE)).sum())


def _votes(votes: float) -> float:
    return round(float(votes), 10)


def _most_voted(votes: Floats, top: int) -> list[int]:
    votes = comparable(votes)
    least = np.partition(votes, -top)[-top] if top < len(votes) else 0
    contenders: Ints = np.flatnonzero((votes >= least) & (votes > 0))
    ranked: list[int] = contenders[np.argsort(-votes[contenders], kind="stable")[:top]].tolist()
    return ranked


def _fit_in_a_record(ranking: Json, left_out: Counter[str]) -> Json:
    """Halve the bulkiest list until the ranking fits, and say what is missing."""
    lists = ("links", "switches", "algorithm1", "blamed", "blamed_switches", "congested", "faults")
    while len(orjson.dumps(ranking)) > MAX_BYTES:
        name = max(lists, key=lambda name: len(orjson.dumps(ranking[name])))
        kept = len(ranking[name]) // 2
        left_out[name] += len(ranking[name]) - kept
        del ranking[name][kept:]
    if left_out:
        ranking["truncated"] = dict(left_out)
    return ranking

"""The answer to "was it the network?", for `dropvote explain` and the API alike."""

import time
from collections import Counter

from dropvote.errors import UserError
from dropvote.redis.store import Client
from dropvote.times import format_time
from sinks.records import Json
from sinks.search import wording
from sinks.search.agents import agents_of, clean_paths
from sinks.search.causes import CONGESTION, FAULT, NO_PATH, cause_of
from sinks.search.coverage import Coverage
from sinks.search.incidents import related_incidents
from sinks.search.matches import ENOUGH, find
from sinks.search.names import Names
from sinks.search.query import Query, name_query

DEFAULT_LIMIT = 100
MAX_LIMIT = 10_000
MAX_CULPRITS = 20
NAMED_INCIDENTS = 3
CLEAR, INCONCLUSIVE, UNKNOWN_NAME = "clear", "inconclusive", "unknown_name"

_LEADS = {
    FAULT: "The network dropped packets.",
    CONGESTION: "Congestion dropped packets.",
    CLEAR: "All clear.",
    INCONCLUSIVE: "Cannot tell.",
}


def explain(
    client: Client, query: Query, since: float | None, until: float | None, limit: int
) -> Json:
    """Find the flows of the epochs that overlap a range, the newest first. Raises UserError.

    The outcome is clear only when nothing casts doubt on it, and the agents named were reporting.
    """
    if since is not None and until is not None and since > until:
        raise UserError(f"The range starts at {format_time(since)}, which is after its end.")
    names, coverage = Names(client), Coverage.read(client, since, until)
    query = query.with_places(names.resolve)
    found = find(client, query, coverage.stored, limit, max(limit, ENOUGH))
    skip = coverage.stored if query.is_one_name else ()
    unknown = [] if found.listed else [p for p in query.places if not names.is_known(p, skip)]
    if unknown and query.text != unknown[0].text:
        literal = name_query(query.text)  # a name may have a space in it, or look like a link
        if names.is_known(names.resolve(literal.places[0])):
            return explain(client, literal, since, until, limit)
    coverage.unread = frozenset(found.unread)

    agents, unwatched = agents_of(query, names, coverage.searched)
    incidents = related_incidents(client, query, found, coverage)
    doubts = list(coverage.doubts(time.time()))
    if found.listed and any(epoch.get("paths_unusable") for epoch in coverage.searched):
        doubts.append("Many traces were empty or did not fit the topology.")
    in_doubt = doubts or unwatched or incidents or found.reasons[NO_PATH]
    outcome = next(
        (reason for reason in (FAULT, CONGESTION) if found.reasons[reason]),
        INCONCLUSIVE if in_doubt or unknown else CLEAR,
    )
    missing = coverage.flows_are_missing or names.stopped_short
    if unknown and not missing:
        outcome = UNKNOWN_NAME
    nearest = {place.text: names.nearest(place.text) for place in unknown}
    clean = clean_paths(client, query, agents, coverage.whole)
    if unknown:
        headline = " ".join(wording.unknown_name(*each, missing) for each in nearest.items())
        notes = doubts if missing else []
    else:
        headline = f"{_LEADS[outcome]} {wording.findings(found, outcome == CLEAR)}"
        notes = list(map(wording.incident, incidents[:NAMED_INCIDENTS]))
        if outcome in (CLEAR, INCONCLUSIVE):
            notes += unwatched + [a.sentence() for a in agents if a.epochs and not a.silent]
        if outcome == CLEAR and len(agents) == len(query.places) == 1:
            notes.append("Flows sent to it are watched only where their senders run agents.")
        if clean:
            notes.append(wording.clean_paths(clean))
        notes += [*filter(None, [coverage.extent()]), *doubts]
    verdicts = [{**verdict, "cause": cause_of(verdict)} for verdict in found.listed]
    return {
        "v": 1,
        "type": "explanation",
        "outcome": outcome,
        "summary": " ".join([headline, *notes]),
        "headline": headline,
        "notes": notes,
        "since": since,
        "until": until,
        "searched": coverage.to_json(),
        "unknown": [{"name": name, "nearest": near} for name, near in nearest.items()],
        "agents": [agent.to_json() for agent in agents],
        "incidents": incidents,
        "reasons": dict(found.reasons.most_common()),
        "culprits": found.worst_first()[:MAX_CULPRITS],
        "causes": dict(Counter(verdict["cause"] for verdict in verdicts).most_common()),
        "truncated": found.reasons.total() > len(verdicts) or bool(found.unread),
        "flows": verdicts,
        "clean_paths": clean,
    }

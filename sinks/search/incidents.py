"""The incidents that bear on a search, which say more than any one flow can."""

import math
from itertools import pairwise

from dropvote.faults import Kind
from dropvote.incidents.places import devices_of, links_of
from dropvote.incidents.shapes import fault_from_json
from dropvote.redis.store import Client
from sinks.history.reader import Reading
from sinks.records import Json
from sinks.search.causes import cause_of
from sinks.search.coverage import Coverage
from sinks.search.matches import Matches
from sinks.search.query import Query
from sinks.search.terms import Arrow, Pair, Place
from sinks.store import checkpoint

MAX_INCIDENTS = 10
FIELDS = ("id", "status", "kind", "title", "cause", "label", "network")


def related_incidents(
    client: Client, query: Query, found: Matches, coverage: Coverage, history: Reading | None = None
) -> list[Json]:
    """Give the range's incidents, of every kind, that bear on the query or on a flow found."""
    since, until = coverage.since, coverage.until
    if since is None:
        since = coverage.ranked[-1]["epoch_start"] if coverage.ranked else 0
    known = {incident["id"]: incident for incident in checkpoint.read_incidents(client)}
    for earlier in (
        history.incidents(since, math.inf if until is None else until) if history else ()
    ):
        known.setdefault(earlier["id"], earlier)
    during = (
        incident
        for incident in known.values()
        if (incident["end"] is None or incident["end"] > since)
        and (until is None or incident["start"] <= until)
    )
    related = (i for i in during if _is_asked_about(i, query) or _met_a_flow(i, found))
    return [{name: incident[name] for name in FIELDS} for incident in related][:MAX_INCIDENTS]


def _is_asked_about(incident: Json, query: Query) -> bool:
    fault = fault_from_json(incident)
    links = [{"from": source, "to": target} for source, target in links_of(fault)]
    devices = [name for subject in fault.subjects for name in devices_of(subject)]
    for term in query.terms:
        if isinstance(term, Place) and any(map(term.is_called, devices)):
            return True
        if isinstance(term, Arrow | Pair):
            if any(arrow.is_link(link) for arrow in term.arrows for link in links):
                return True
            # A host's own link is on the way to every other host.
            ends = [end for end in (term.source, term.target) if end.is_host]
            if any(end.is_called(device) for end in ends for device in devices):
                return True
    return fault.subject.kind is Kind.FABRIC


def _met_a_flow(incident: Json, found: Matches) -> bool:
    """Whether a flow is blamed on it, or retransmitted across it while it lasted."""
    fault = fault_from_json(incident)
    links = links_of(fault)
    candidates = [{"from": s.source, "to": s.target} for s in fault.subjects if s.links]
    if cause_of({"subject": incident["subject"], "candidates": candidates}) in found.culprits:
        return True
    return any(
        incident["start"] <= start < incident["last_blamed"]
        and (incident["switch"] in filter(None, path) or not set(pairwise(path)).isdisjoint(links))
        for start, path in found.unexplained
    )

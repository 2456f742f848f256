"""The incidents that bear on a search, which say more than any one flow can."""

from dropvote.redis.store import Client
from sinks.records import Json
from sinks.search.causes import cause_of
from sinks.search.coverage import Coverage
from sinks.search.matches import Matches
from sinks.search.query import Query
from sinks.search.terms import Arrow, Pair, Place
from sinks.store import checkpoint
from sinks.store.flows import links_of

MAX_INCIDENTS = 10


def related_incidents(
    client: Client, query: Query, found: Matches, coverage: Coverage
) -> list[Json]:
    """Give the range's incidents that are at a place in the query, or that hit a flow found."""

    def is_at(incident: Json) -> bool:
        links = links_of(incident)
        devices = [incident["switch"], *(link[end] for link in links for end in ("from", "to"))]
        for term in query.terms:
            if isinstance(term, Place) and any(map(term.is_called, devices)):
                return True
            if isinstance(term, Arrow | Pair):
                if any(a.is_link(link) for a in term.arrows for link in links):
                    return True
                # A host's own link is on the way to every other host.
                ends = [end for end in (term.source, term.target) if end.is_host]
                if any(end.is_called(device) for end in ends for device in devices):
                    return True
        return cause_of({"switch": incident["switch"], "candidates": links}) in found.culprits

    since, until = coverage.since, coverage.until
    if since is None:
        since = coverage.ranked[-1]["epoch_start"] if coverage.ranked else 0
    during = (
        incident
        for incident in checkpoint.read_incidents(client)
        if (incident["end"] is None or incident["end"] > since)
        and (until is None or incident["start"] <= until)
    )
    fields = ("id", "status", "kind", "title")
    return [{name: i[name] for name in fields} for i in during if is_at(i)][:MAX_INCIDENTS]

"""What a search for a link or a switch has to go on when no flow blames it: its traffic."""

from collections.abc import Sequence

from dropvote.coverage import LinkCoverage, ruled_out
from dropvote.redis.store import Client
from sinks.records import Json
from sinks.search.names import Names
from sinks.search.query import Query
from sinks.search.terms import Arrow, Pair, Place
from sinks.status.condition import SILENT_SHARE
from sinks.store import coverage


def loss_ruled_out(
    client: Client, query: Query, names: Names, epochs: Sequence[Json]
) -> Json | None:
    """Say how much loss is ruled out in some epochs, the newest first, if no fault was found.

    Gives None unless the query is one link or switch, whose traffic was measured in that time.
    That traffic must be fit to stand for the rest of it, with as many agents and usable traces.
    """
    links = _links_asked_about(client, query, names)
    if not (links and epochs):
        return None
    fewest = (1 - SILENT_SHARE) * max(epoch["hosts"] for epoch in epochs)
    if any(epoch["hosts"] < fewest or epoch.get("paths_unusable") for epoch in epochs):
        return None
    start, end = epochs[-1]["epoch_start"], epochs[0]["epoch_end"]
    seen = [each.seen for each in links if each.seen]
    if seen and not any(first < end and last >= start for first, last in seen):
        return None
    return ruled_out(links, sum(epoch["epoch_end"] - epoch["epoch_start"] for epoch in epochs))


def _links_asked_about(client: Client, query: Query, names: Names) -> list[LinkCoverage]:
    term, *others = query.terms
    if others or any(place.port is not None for place in query.places):
        return []
    if isinstance(term, Place) and not term.is_host and (switch := names.device_name(term)):
        return coverage.links_of(client, switch)
    if isinstance(term, Arrow | Pair):
        ends = [(names.device_name(a.source), names.device_name(a.target)) for a in term.arrows]
        links = coverage.links_from(client, [source for source, _ in ends if source])
        return [each for each in links if each.link in ends]
    return []

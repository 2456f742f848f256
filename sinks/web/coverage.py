"""/api/coverage."""

from dropvote.coverage import STATES, worst_first
from dropvote.errors import UserError
from dropvote.redis.store import Client
from sinks.records import Json
from sinks.search.names import Names
from sinks.search.query import name_query
from sinks.store import coverage


def coverage_report(client: Client, device: str | None, limit: int) -> Json | None:
    """Give the summary and the least closely watched links, or None if there is none yet.

    Raises UserError for a device that the topology lacks.
    """
    if not (summary := coverage.read_summary(client)):
        return None
    if not device:
        links = coverage.all_links(client)
    elif name := Names(client).device_name(name_query(device).places[0]):
        links = coverage.links_of(client, name)
    else:
        raise UserError(f'The topology has no one device called "{device}".')
    listed = [each.to_json() for each in worst_first(links)[:limit]]
    return summary | {"meanings": STATES, "links": listed, "truncated": len(links) > limit}

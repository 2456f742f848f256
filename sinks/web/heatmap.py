"""The fabric as the page draws it."""

from dropvote.topology import Topology
from sinks.records import Json


def heat_map(ranking: Json, topology: Topology | None) -> Json:
    return {"ranking": ranking}

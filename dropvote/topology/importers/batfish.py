"""Batfish's layer1_topology.json. It may list a cable once, or from each of its ends."""

from typing import Any

from dropvote.errors import UserError
from dropvote.topology.documents import place_of
from dropvote.topology.importers.draft import Draft, End, cable_end


def read_edges(edges: Any, text: str, source: str, draft: Draft) -> None:
    """Add what stands under a file's `edges` key. Raises UserError."""
    if not isinstance(edges, list):
        raise UserError(f'{source}: "edges" must be a list.')
    for number, edge in enumerate(edges):
        try:
            draft.add_cable(_end(edge, "node1"), _end(edge, "node2"))
        except ValueError as error:
            raise UserError(f"{place_of(text, source, 'edges', number)}: {error}.") from None


def _end(edge: Any, key: str) -> End:
    node = edge.get(key) if isinstance(edge, dict) else None
    if not isinstance(node, dict) or "hostname" not in node:
        raise ValueError(f'an edge of Batfish\'s needs "{key}", with a "hostname" in it')
    return cable_end(node["hostname"], node.get("interfaceName"))

"""Graphviz DOT as Cumulus PTM reads it: `"leaf1":"swp1" -- "spine1":"swp1"`."""

import re
from typing import Any

from pydot.dot_parser import GraphParser
from pyparsing import ParseBaseException

from dropvote.errors import UserError
from dropvote.topology.importers.draft import Draft, End, cable_end
from dropvote.topology.importers.roles import role_in_words

_START = re.compile(
    r"(?>\s+|(?:#|//)[^\n]*|/\*.*?\*/)*+(strict\s+)?(di)?graph\b[^{,;]*\{",
    re.IGNORECASE | re.DOTALL,
)
_ID = re.compile(r'"((?:[^"\\]|\\.)*)"|([^:]+)')
_DEFAULTS = ("node", "edge", "graph")  # statements that pydot lists among the nodes


def recognises(text: str) -> bool:
    return bool(_START.match(text))


def read_dot(text: str, source: str, draft: Draft) -> None:
    """Add a file's nodes and edges. Raises UserError."""
    try:
        for graph in GraphParser.parser.parse_string(text, parse_all=True):
            _add_graph(graph, draft)
    except ParseBaseException as error:
        raise UserError(
            f"{source}, line {error.lineno}: not valid DOT at {error.line.strip()[:60]!r}. "
            'A cable is written "leaf1":"swp1" -- "spine1":"swp1", inside graph { }.'
        ) from None
    except RecursionError:
        raise UserError(f"{source}: its subgraphs nest too deeply.") from None
    except ValueError as error:
        raise UserError(f"{source}: {error}.") from None


def _add_graph(graph: Any, draft: Draft) -> None:
    for node in graph.get_nodes():
        if node.get_name() not in _DEFAULTS:
            name = _end(node.get_name()).device
            draft.add_device(name)
            function = str(node.get("function") or node.get("role") or "").strip('"').lower()
            if function.startswith("oob"):
                draft.management.add(name)
            if role := role_in_words(function):
                draft.roles[name] = role
    for edge in sorted(graph.get_edges(), key=lambda edge: edge.get_sequence()):
        for a in _ends(edge.get_source()):
            for b in _ends(edge.get_destination()):
                draft.add_cable(a, b)
    for subgraph in graph.get_subgraphs():
        _add_graph(subgraph, draft)


def _ends(side: Any) -> list[End]:
    """One side of an edge is a node, or several in braces."""
    return [_end(side)] if isinstance(side, str) else [_end(name) for name in side["nodes"]]


def _end(text: str) -> End:
    parts = [(quoted or bare).replace('\\"', '"') for quoted, bare in _ID.findall(text)]
    return cable_end(*parts[:2] or [""])

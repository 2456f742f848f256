"""The nodes and edges of a file in Graphviz's DOT language.

pydot takes over 4 ms a cable, and puts an error inside a subgraph on the wrong line. The part of
the grammar that holds nodes and edges is small, so it is read here.
"""

import re
from itertools import pairwise, product
from typing import NamedTuple

from dropvote.errors import UserError
from dropvote.topology.importers.draft import End, cable_end, check_cable_count

_SKIPPED = r"(?:\s+|(?:\#|//)[^\n]*|/\*(?s:.*?)\*/)*+"
_START = re.compile(_SKIPPED + r"(strict\s+)?(di)?graph\b[^{,;]*\{", re.IGNORECASE)
_TOKEN = re.compile(
    _SKIPPED
    + r"""(?: "(?P<quoted>(?:[^"\\]|\\[\s\S])*+)"
            | (?P<html><(?:[^<>]|<[^<>]*>)*+>)
            | (?P<word>(?:[\w.]|-(?![->])|/(?![/*]))++)
            | (?P<mark>--|->|\S|\Z) )""",
    re.VERBOSE,
)


Attributes = dict[str, str]


class Edge(NamedTuple):
    a: End
    b: End
    attributes: Attributes


class _Defaults(NamedTuple):
    node: Attributes
    edge: Attributes


def recognises(text: str) -> bool:
    return bool(_START.match(text))


def parse_dot(text: str, source: str) -> tuple[dict[str, Attributes], list[Edge]]:
    """Give the nodes by name, and the edges. Raises UserError."""
    parser = _Parser(text)
    try:
        parser.graphs()
    except ValueError as error:
        raise UserError(f"{source}, line {parser.line}: not valid DOT: {error}.") from None
    except RecursionError:
        raise UserError(f"{source}, line {parser.line}: subgraphs nest too deeply.") from None
    return parser.nodes, parser.edges


class _Parser:
    """Recursive descent, one token ahead. Its methods raise ValueError."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._tokens = _TOKEN.finditer(text)
        self.nodes: dict[str, Attributes] = {}
        self.edges: list[Edge] = []
        self._advance()

    def _advance(self) -> None:
        self._token = token = next(self._tokens)
        self._keyword = (token["mark"] or token["word"] or "").lower()

    @property
    def line(self) -> int:
        return self._text.rstrip().count("\n", 0, self._token.end()) + 1

    def graphs(self) -> None:
        while self._token["mark"] != "":
            self._take("strict")
            if not self._take("graph", "digraph"):
                raise self._expected('"graph {"')
            self._block(_Defaults({}, {}))

    def _block(self, defaults: _Defaults) -> list[End]:
        """Read a graph's optional name and its statements. Gives the nodes in it."""
        if self._token["mark"] is None:
            self._name()
        if not self._take("{"):
            raise self._expected('"{"')
        members = []
        while not self._take("}"):
            if self._take("node"):
                defaults = defaults._replace(node=defaults.node | self._attributes())
            elif self._take("edge"):
                defaults = defaults._replace(edge=defaults.edge | self._attributes())
            elif self._take("graph"):
                self._attributes()
            elif not self._take(";", ","):
                members += self._statement(defaults)
        return members

    def _statement(self, defaults: _Defaults) -> list[End]:
        is_block = self._at("subgraph", "{")
        sides = [self._side(defaults)]
        if self._take("="):  # an attribute of the graph
            self._name()
            return []
        while self._take("--", "->"):
            sides.append(self._side(defaults))
        attributes = self._attributes()
        ends = [end for side in sides for end in side]
        for end in ends:
            self.nodes.setdefault(end.device, defaults.node)
        if len(sides) == 1 and not is_block:
            self.nodes[ends[0].device] = self.nodes[ends[0].device] | attributes
        attributes = defaults.edge | attributes
        for left, right in pairwise(sides):
            check_cable_count(len(self.edges) + len(left) * len(right))
            self.edges += [Edge(a, b, attributes) for a, b in product(left, right)]
        return ends

    def _side(self, defaults: _Defaults) -> list[End]:
        if self._take("subgraph") or self._at("{"):
            return self._block(defaults)
        parts = [self._name()]
        while self._take(":"):  # a port, and perhaps a compass point
            parts.append(self._name())
        if any("\n" in part for part in parts):
            raise ValueError("a quoted name runs on from an earlier line")
        return [cable_end(*parts[:2])]

    def _attributes(self) -> Attributes:
        attributes = {}
        while self._take("["):
            while not self._take("]"):
                key = self._name().lower()
                attributes[key] = self._name() if self._take("=") else ""
                self._take(",", ";")
        return attributes

    def _name(self) -> str:
        token = self._token
        if token["mark"] is not None:
            raise self._expected("a name")
        self._advance()
        return token["word"] or token["html"] or token["quoted"].replace('\\"', '"')

    def _at(self, *wanted: str) -> bool:
        return self._keyword in wanted

    def _take(self, *wanted: str) -> bool:
        if found := self._keyword in wanted:
            self._advance()
        return found

    def _expected(self, what: str) -> ValueError:
        found = self._token[self._token.lastgroup or 0]
        return ValueError(
            f"expected {what}, but found {repr(found[:40]) if found else 'the end of the file'}. "
            'A cable is written "leaf1":"swp1" -- "spine1":"swp1", inside graph { }'
        )

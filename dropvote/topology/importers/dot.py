"""Graphviz DOT as Cumulus PTM reads it: `"leaf1":"swp1" -- "spine1":"swp1"`.

pydot takes over 4 ms a cable, and puts an error inside a subgraph on the wrong line. The part of
the grammar that holds nodes and edges is small, so it is read here.
"""

import re
from itertools import pairwise

from dropvote.errors import UserError
from dropvote.topology.importers.draft import Draft, End, cable_end
from dropvote.topology.importers.roles import role_in_words
from dropvote.topology.names import some_of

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


def recognises(text: str) -> bool:
    return bool(_START.match(text))


def read_dot(text: str, source: str, draft: Draft) -> None:
    """Add a file's nodes and edges. Raises UserError."""
    parser = _Parser(text, draft)
    try:
        parser.graphs()
    except ValueError as error:
        raise UserError(f"{source}, line {parser.line}: not valid DOT: {error}.") from None
    except RecursionError:
        raise UserError(f"{source}, line {parser.line}: subgraphs nest too deeply.") from None
    if parser.stand_ins:
        draft.remove_devices(parser.stand_ins)
        names = some_of(list(parser.stand_ins))
        draft.note(f'{source}: left out the stand-ins (function="fake") and their cables: {names}.')


class _Parser:
    """Recursive descent, one token ahead. Its methods raise ValueError."""

    def __init__(self, text: str, draft: Draft) -> None:
        self._text, self._draft = text, draft
        self._tokens = _TOKEN.finditer(text)
        self.stand_ins: dict[str, None] = {}  # nodes that only hold the unused ports of others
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
            self._block({})

    def _block(self, inherited: dict[str, str]) -> list[End]:
        """Read a graph's optional name and its statements. Gives the nodes in it."""
        if self._token["mark"] is None:
            self._name()
        if not self._take("{"):
            raise self._expected('"{"')
        defaults, members = dict(inherited), []
        while not self._take("}"):
            if self._take("node"):
                defaults |= self._attributes()
            elif self._take("edge", "graph"):
                self._attributes()
            elif not self._take(";", ","):
                members += self._statement(defaults)
        return members

    def _statement(self, defaults: dict[str, str]) -> list[End]:
        is_block = self._at("subgraph", "{")
        sides = [self._side(defaults)]
        if self._take("="):  # an attribute of the graph
            self._name()
            return []
        while self._take("--", "->"):
            sides.append(self._side(defaults))
        attributes = self._attributes()
        if len(sides) == 1 and not is_block:
            self._add_node(sides[0][0].device, defaults | attributes)
        elif defaults:  # they apply to a node that an edge is the first to name
            for name in (end.device for side in sides for end in side):
                if name not in self._draft.addresses:
                    self._add_node(name, defaults)
        for left, right in pairwise(sides):
            self._draft.add_cables(left, right)
        return [end for side in sides for end in side]

    def _side(self, defaults: dict[str, str]) -> list[End]:
        if self._take("subgraph") or self._at("{"):
            return self._block(defaults)
        parts = [self._name()]
        while self._take(":"):  # a port, and perhaps a compass point
            parts.append(self._name())
        if any("\n" in part for part in parts):
            raise ValueError("a quoted name runs on from an earlier line")
        return [cable_end(*parts[:2])]

    def _attributes(self) -> dict[str, str]:
        attributes = {}
        while self._take("["):
            while not self._take("]"):
                key = self._name().lower()
                attributes[key] = self._name() if self._take("=") else ""
                self._take(",", ";")
        return attributes

    def _add_node(self, name: str, attributes: dict[str, str]) -> None:
        self._draft.add_device(name)
        function = (attributes.get("function") or attributes.get("role", "")).lower()
        if function == "fake":
            self.stand_ins[name] = None
        if function.startswith("oob"):
            self._draft.management.add(name)
        if role := role_in_words(function):
            self._draft.roles[name] = role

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

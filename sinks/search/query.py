"""What an operator may search flows by: a name, an address, a five-tuple or a link."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from dropvote.addresses import canonical_address
from dropvote.errors import UserError
from sinks.records import Json

Term = tuple[str, ...]
NAME, ADDRESS, LINK = "n", "a", "l"

MAX_QUERY_LENGTH = 600
_ARROW = re.compile(r"->|→")
_BETWEEN_ENDS = re.compile(r"->|[→>,\s-]+")


class Query(NamedTuple):
    """A verdict matches when it has every term. An address with no port matches any port."""

    terms: tuple[Term, ...]

    @property
    def term(self) -> Term:
        """The one to look up: that with the highest port, which is the client's and so is rare."""
        return max(self.terms, key=lambda t: int(t[2]) if t[0] == ADDRESS and len(t) > 2 else -1)

    def matches(self, verdict: Json) -> bool:
        own = list(terms_of(verdict))
        return all(any(term[: len(wanted)] == wanted for term in own) for wanted in self.terms)


def terms_of(verdict: Json) -> Iterator[Term]:
    """Yield all that finds a verdict: both of its ends, and what it blames."""
    flow, path = verdict["flow"], verdict.get("path")
    for name in (verdict["host"], path[-1] if path else None, verdict.get("switch")):
        if name and name != flow["dst"]:
            yield NAME, name.casefold()
    yield ADDRESS, flow["src"], str(flow["sport"])
    for address in filter(None, (flow["dst"], verdict.get("wire_dst"))):
        yield ADDRESS, address, str(flow["dport"])
    for link in verdict.get("candidates") or filter(None, [verdict.get("link")]):
        yield LINK, link["from"].casefold(), link["to"].casefold()


def name_query(name: str) -> Query:
    return Query(((NAME, name.casefold()),))


def link_query(source: str, target: str) -> Query:
    return Query(((LINK, source.casefold(), target.casefold()),))


def _end(text: str) -> Term | None:
    """Read ADDRESS, ADDRESS:PORT or [V6]:PORT, or tcpdump's ADDRESS.PORT."""
    splits = [(text, "", ""), text.rpartition(":"), text.rpartition(".")]
    for address, separator, port in splits:
        try:
            term = (ADDRESS, canonical_address(address.removeprefix("[").removesuffix("]")))
        except ValueError:
            continue
        if not separator:
            return term
        if not (port.isascii() and port.isdigit() and int(port) <= 65535):
            raise UserError(f'"{text}" does not end in a port from 0 to 65535.')
        return (*term, str(int(port)))
    return None


def parse_query(text: str) -> Query:
    """Raises UserError."""
    text = text.strip().encode(errors="replace").decode()
    if not 0 < len(text) <= MAX_QUERY_LENGTH:
        raise UserError(
            "Give a host, an address, ADDRESS:PORT, both ends of a connection, or a link as "
            f"FROM->TO, in at most {MAX_QUERY_LENGTH} characters."
        )
    words = [word for word in _BETWEEN_ENDS.split(text) if word.lower() not in ("", "tcp")]
    if len(words) == 4 and words[1].isdigit() and words[3].isdigit():
        words = [f"[{words[0]}]:{words[1]}", f"[{words[2]}]:{words[3]}"]
    ends = tuple(filter(None, map(_end, words)))
    sides = [side.strip() for side in _ARROW.split(text)]
    is_link = len(sides) == 2 and all(sides)
    # With no topology a link's ends are addresses too, so it is the ports that make a connection.
    if len(ends) == len(words) in (1, 2) and not (is_link and all(len(e) == 2 for e in ends)):
        return Query(ends)
    if any(len(end) == 3 for end in ends):
        raise UserError(f'"{text}" is not a connection, such as "10.0.1.2:40000 10.0.9.7:443".')
    return link_query(*sides) if is_link else name_query(text)

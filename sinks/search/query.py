"""Reads a search as operators type or paste it."""

import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from ipaddress import ip_network
from typing import NamedTuple

from dropvote.addresses import canonical_address
from dropvote.errors import UserError
from dropvote.faults import CAUSES
from sinks.records import Json
from sinks.search.terms import Arrow, Network, Pair, Place, Port, Term

MAX_QUERY_LENGTH = 2_000  # an alert's title may name four links and their ports
MAX_TERMS = 8
_BETWEEN_WORDS = re.compile(r"(?:<->|->|[→↔>,\s])+")
_ALERT = re.compile(
    r"(?:.*\s)?(?:link|switch)\s+(.+?)\s+(?:is|was|drops|dropped)\s.*", re.IGNORECASE
)
_SENTENCES = [  # the summaries of the other alerts
    re.compile(re.escape(cause.sentence).replace(r"\{\}", "(.+?)") + r"(?!\S)")
    for cause in CAUSES.values()
]
_KIND = re.compile(r"^(?:link|switch|host|service|address|the outside network at)\s+", re.I)
_PORT_WORD = re.compile(r"(?<!\S)port (?=[0-9]+(?!\S))", re.IGNORECASE)
_PORT_NAME = re.compile(r"\s\([^()]*\)")


class Query(NamedTuple):
    """A verdict matches when it has every term of one of the alternatives."""

    text: str
    alternatives: tuple[tuple[Term, ...], ...]

    @property
    def terms(self) -> list[Term]:
        return [term for terms in self.alternatives for term in terms]

    @property
    def places(self) -> list[Place]:
        ends = (
            (term.source, term.target) if isinstance(term, Arrow | Pair) else (term,)
            for term in self.terms
        )
        return list(dict.fromkeys(e for each in ends for e in each if isinstance(e, Place)))

    @property
    def is_one_name(self) -> bool:
        first, *others = self.terms
        return not others and isinstance(first, Place) and first.port is None

    def matches(self, verdict: Json) -> bool:
        return any(all(term.matches(verdict) for term in terms) for terms in self.alternatives)

    def with_ports(self, places: Iterable[Place]) -> "Query":
        """Read again those of `places` that are bare numbers, as ports. Raises UserError."""
        text = self.text
        for place in places:
            if re.fullmatch("[0-9]{1,5}", place.text):
                text = re.sub(rf"(?<![^\s,>]){place.text}(?![^\s,])", f":{place.text}", text)
        return self if text == self.text else parse_query(text)

    def with_places(self, change: Callable[[Place], Place]) -> "Query":
        changed = {place: change(place) for place in self.places}

        def anew(term: Term) -> Term:
            if isinstance(term, Arrow | Pair):
                return replace(term, source=changed[term.source], target=changed[term.target])
            return changed[term] if isinstance(term, Place) else term

        return self._replace(alternatives=tuple(tuple(map(anew, t)) for t in self.alternatives))


def _encodable(text: str) -> str:
    """A command line may hold bytes that are not UTF-8."""
    return text.encode(errors="replace").decode()


def name_query(name: str) -> Query:
    name = _encodable(name)
    return Query(name, ((Place(name, name),),))


def link_query(source: str, target: str) -> Query:
    return Query(f"{source} -> {target}", ((Arrow(_place(source), _place(target)),),))


def parse_query(text: str) -> Query:
    """Raises UserError."""
    text = _encodable(text.strip())
    if not 0 < len(text) <= MAX_QUERY_LENGTH:
        raise _unreadable()
    tidy = " ".join(text.split())
    alert = next(filter(None, (each.search(tidy) for each in _SENTENCES)), _ALERT.fullmatch(tidy))
    title = _PORT_NAME.sub("", alert[1] if alert else _PORT_WORD.sub(":", tidy))
    parts = re.sub(r" or \d+ more$", "", title).split(" or ")
    query = Query(text, tuple(_terms(_KIND.sub("", part)) for part in parts))
    if not all(query.alternatives) or len(query.terms) > MAX_TERMS:
        raise _unreadable()
    return query


def _unreadable() -> UserError:
    return UserError(
        "Give a host, a switch, a link as FROM TO, a service, an address, :PORT, a CIDR or both "
        f"ends of a connection, in at most {MAX_TERMS} terms and {MAX_QUERY_LENGTH} characters."
    )


def _terms(text: str) -> tuple[Term, ...]:
    sides = [side.strip() for side in re.split(r"(?<!<)->|→", text)]
    words = [word for word in _BETWEEN_WORDS.split(text) if word.lower() not in ("", "-", "tcp")]
    if len(words) == 1 and len(ends := words[0].split("-")) == 2 and all(map(_address, ends)):
        words = ends
    if len(words) == 4 and words[1].isdigit() and words[3].isdigit():
        words = [f"[{words[0]}]:{words[1]}", f"[{words[2]}]:{words[3]}"]
    terms = tuple(map(_term, words))
    places = [term for term in terms if isinstance(term, Place)]
    # With no topology a link's ends are addresses too, so it is the ports that make a connection.
    is_link = len(sides) == 2 and all(sides) and all(place.port is None for place in places)
    if is_link and len(places) == len(terms):
        return (Arrow(_place(sides[0]), _place(sides[1])),)
    if len(places) == 2:
        return (Pair(*places), *(term for term in terms if term not in places))
    return terms


def _term(word: str) -> Term:
    address, slash, length = word.partition("/")
    if slash and _address(address):
        try:
            return Network(ip_network(f"{address}/{length}", strict=False))
        except ValueError:
            raise UserError(f'"{word}" is not a CIDR, such as 10.0.1.0/24.') from None
    if port := re.fullmatch(r"\*?:([0-9]+)", word):
        return Port(_port(word, port[1]))
    if named := re.fullmatch(r"([^:]+):([0-9]+)", word):
        return _address(word) or Place(named[1], named[1].rstrip("."), port=_port(word, named[2]))
    return _place(word)


def _place(text: str) -> Place:
    return _address(text) or Place(text, text.removesuffix(".") or text)


def _address(text: str) -> Place | None:
    """Read ADDRESS, ADDRESS:PORT or [V6]:PORT, or tcpdump's ADDRESS.PORT."""
    for head, separator, port in [(text, "", ""), text.rpartition(":"), text.rpartition(".")]:
        try:
            address = canonical_address(head.removeprefix("[").removesuffix("]"))
        except ValueError:
            continue
        return Place(address, None, (address,), _port(text, port) if separator else None)
    return None


def _port(word: str, digits: str) -> int:
    if not (digits.isascii() and digits.isdigit() and int(digits) <= 65535):
        raise UserError(f'"{word}" does not end in a port from 0 to 65535.')
    return int(digits)

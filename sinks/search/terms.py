"""The terms of a search. Each says which verdicts it matches, and how to find them quickly."""

import re
import socket
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from ipaddress import IPv4Network, IPv6Network
from itertools import pairwise

from dropvote.limits import MAX_NAME_LENGTH
from sinks.names.spelling import is_named, readings
from sinks.records import Json
from sinks.store.flows import ADDRESS, LINK, NAME, links_of, prefix, subject_named


def short_forms(name: str) -> list[str]:
    """Give a name in lower case, and what is left as each part of its domain is taken off."""
    name = name.casefold()
    dots = [dot.start() for dot in re.finditer(r"(?<=.)\.(?=[a-z])", name[:MAX_NAME_LENGTH])]
    return [name, *(name[:dot] for dot in reversed(dots))]


def same_device(one: str, other: str) -> bool:
    """Whether two names differ only by letter case, or by a domain that one of them lacks."""
    short, long = sorted((one.casefold(), other.casefold()), key=len)
    return long.startswith(short) and short in short_forms(long)


def devices_of(verdict: Json) -> list[str]:
    """Give the devices that a flow passed, and those that it blames."""
    ends = [end for link in links_of(verdict) for end in (link["from"], link["to"])]
    passed, named = verdict.get("path") or (), subject_named(verdict)
    return list(filter(None, [verdict["host"], *passed, *ends, verdict.get("switch"), named]))


def _addresses_of(verdict: Json) -> list[str]:
    flow = verdict["flow"]
    return list(filter(None, (flow["src"], flow["dst"], verdict.get("wire_dst"))))


class Term(ABC):
    @abstractmethod
    def matches(self, verdict: Json) -> bool: ...

    def prefixes(self) -> list[bytes]:
        """Give where the index has every verdict that matches, or nothing if it lacks some."""
        return []

    def needles(self) -> list[str]:
        """Give texts of which each match has one in its JSON, so that the rest go unparsed."""
        return [""]


@dataclass(frozen=True)
class Place(Term):
    """A host, a switch or a service by its name, or an address. With a port, one end of a flow."""

    text: str
    name: str | None = None
    addresses: tuple[str, ...] = ()
    port: int | None = None
    is_host: bool = False  # so it is never in the middle of a path
    is_device: bool = False  # so it is no service
    owner: str | None = None  # of an address that the topology gives to a host
    is_workload: bool = False  # Kubernetes has such a name

    def is_called(self, label: str | None) -> bool:
        if label is None:
            return False
        return label in self.addresses or (self.name is not None and same_device(self.name, label))

    def _is_the_end(self, labels: Iterable[str | None], name: Json | None) -> bool:
        named = self.is_workload and not self.is_device and is_named(name, self.name or "")
        return named or any(map(self.is_called, labels))

    def sends(self, verdict: Json) -> bool:
        flow, path = verdict["flow"], verdict.get("path") or [None]
        labels = (flow["src"], verdict["host"], path[0])
        return self.port in (None, flow["sport"]) and self._is_the_end(
            labels, verdict.get("src_name")
        )

    def receives(self, verdict: Json) -> bool:
        flow, path = verdict["flow"], verdict.get("path") or [None]
        labels = (flow["dst"], verdict.get("wire_dst"), path[-1])
        return self.port in (None, flow["dport"]) and self._is_the_end(
            labels, verdict.get("dst_name")
        )

    def matches(self, verdict: Json) -> bool:
        if self.sends(verdict) or self.receives(verdict):
            return True
        if self.port is not None:
            return False
        if self.is_host:
            return self.is_called(subject_named(verdict))
        return self.is_its_service(verdict) or any(map(self.is_called, devices_of(verdict)))

    def is_its_service(self, verdict: Json) -> bool:
        service = None if self.is_device or self.is_host else verdict.get("service")
        return bool(self.name and service and self.name.casefold() == service.casefold())

    def indexed_as(self, kind: str) -> list[bytes]:
        """Give the prefixes of every spelling of it, among the index's names or links."""
        found = [prefix(kind, address) for address in self.addresses]
        if self.name is not None:
            found += [prefix(kind, form) for form in short_forms(self.name)]
            found.append(prefix(kind, self.name.casefold())[:-1] + b".")
        return found

    def as_an_end(self) -> list[bytes]:
        port = () if self.port is None else (str(self.port),)
        by_address = [prefix(ADDRESS, address, *port) for address in self.addresses]
        return by_address + (self.indexed_as(NAME) if self.name else [])

    def prefixes(self) -> list[bytes]:
        return self.as_an_end() if self.is_host or self.port is not None else []

    def needles(self) -> list[str]:
        # Only so much of a name is sure to be spelt the same in JSON, and without its domain.
        start = re.findall(r"^[a-z0-9_-]*", self.name.casefold()) if self.name else []
        words = [r.word for r in readings(self.name or "")] if self.is_workload else []
        return [*self.addresses, *start, *words]


@dataclass(frozen=True)
class Port(Term):
    port: int

    def matches(self, verdict: Json) -> bool:
        return self.port in (verdict["flow"]["sport"], verdict["flow"]["dport"])

    def needles(self) -> list[str]:
        return [str(self.port)]


@dataclass(frozen=True)
class Network(Term):
    network: IPv4Network | IPv6Network

    def matches(self, verdict: Json) -> bool:
        return any(map(self.holds, _addresses_of(verdict)))

    def holds(self, address: str) -> bool:
        family = socket.AF_INET if self.network.version == 4 else socket.AF_INET6
        try:
            number = int.from_bytes(socket.inet_pton(family, address))
        except (OSError, ValueError):
            return False
        return number & int(self.network.netmask) == int(self.network.network_address)


@dataclass(frozen=True)
class Arrow(Term):
    """`A -> B`: the flows blamed on that link, or those that A sends to the host or service B."""

    source: Place
    target: Place

    @property
    def arrows(self) -> tuple["Arrow", ...]:
        return (self,)

    def matches(self, verdict: Json) -> bool:
        source, target = self.source, self.target
        if source.sends(verdict) and (target.receives(verdict) or target.is_its_service(verdict)):
            return True
        if any(map(self.is_link, links_of(verdict))):
            return True
        switch = verdict.get("switch")
        return (source.is_called(switch) or target.is_called(switch)) and self.is_crossed(verdict)

    def is_link(self, link: Json) -> bool:
        return self.source.is_called(link["from"]) and self.target.is_called(link["to"])

    def is_crossed(self, verdict: Json) -> bool:
        steps = pairwise(verdict.get("path") or ())
        return any(self.source.is_called(a) and self.target.is_called(b) for a, b in steps)

    def prefixes(self) -> list[bytes]:
        source, target = self.source, self.target
        return [*source.indexed_as(LINK), *source.as_an_end(), *target.indexed_as(NAME)]

    def needles(self) -> list[str]:
        return self.source.needles()


@dataclass(frozen=True)
class Pair(Term):
    """`A B`: the flows that have both. Where the two are neighbours, their link either way."""

    source: Place
    target: Place

    @property
    def arrows(self) -> tuple[Arrow, Arrow]:
        return Arrow(self.source, self.target), Arrow(self.target, self.source)

    def matches(self, verdict: Json) -> bool:
        if not (self.source.matches(verdict) and self.target.matches(verdict)):
            return False
        crossed = any(arrow.is_crossed(verdict) for arrow in self.arrows)
        return not crossed or any(arrow.matches(verdict) for arrow in self.arrows)

    def prefixes(self) -> list[bytes]:
        """The higher port is the client's, and so is rare."""
        ends = sorted((self.source, self.target), key=lambda place: -(place.port or 0))
        return ends[0].prefixes() or ends[1].prefixes()

    def needles(self) -> list[str]:
        return self.source.needles()

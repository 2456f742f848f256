"""What a ranking blames, one entry for each thing to repair."""

from typing import NamedTuple

from dropvote.topology import Link
from sinks.records import Json

NAMED_CANDIDATES = 4
LOSS, BLACK_HOLE = "loss", "black_hole"


class PortedLink(NamedTuple):
    source: str
    target: str
    source_port: str | None = None
    target_port: str | None = None

    def __str__(self) -> str:
        ends = ((self.source, self.source_port), (self.target, self.target_port))
        return " -> ".join(f"{name} ({port})" if port else name for name, port in ends)

    def to_json(self) -> Json:
        return dict(zip(("from", "to", "from_port", "to_port"), self, strict=True))

    @classmethod
    def from_json(cls, data: Json) -> "PortedLink":
        return cls(data["from"], data["to"], data.get("from_port"), data.get("to_port"))


class Suspect(NamedTuple):
    """A switch, a link, or the candidates among which the evidence cannot choose."""

    switch: str | None
    links: tuple[PortedLink, ...]
    flows: int
    retransmissions: int
    drop_rate: float | None
    services: dict[str, int]
    reason: str = LOSS
    lost_per_second: float | None = None
    drop_rate_interval: list[float] | None = None

    @property
    def kind(self) -> str:
        return "link" if self.switch is None else "switch"

    @property
    def link(self) -> PortedLink | None:
        return self.links[0] if len(self.links) == 1 else None

    @property
    def members(self) -> frozenset[Link | str]:
        if self.switch is not None:
            return frozenset([self.switch])
        return frozenset((link.source, link.target) for link in self.links)

    @property
    def title(self) -> str:
        if self.switch is not None:
            return self.switch
        named = " or ".join(map(str, self.links[:NAMED_CANDIDATES]))
        more = len(self.links) - NAMED_CANDIDATES
        return f"{named} or {more} more" if more > 0 else named

    @property
    def urgency(self) -> tuple[int, float]:
        """Sorts the worst first: black holes, then by packets lost, then unknown losses.

        A black hole's flows stall, so what it drops says nothing of its harm.
        """
        if self.reason == BLACK_HOLE:
            return 0, 0
        return (2, 0) if self.lost_per_second is None else (1, -self.lost_per_second)

    def to_json(self) -> Json:
        return {
            "kind": self.kind,
            "title": self.title,
            "link": self.link.to_json() if self.link else None,
            "candidates": [] if self.link else [link.to_json() for link in self.links],
            "switch": self.switch,
            "flows": self.flows,
            "retransmissions": self.retransmissions,
            "drop_rate": self.drop_rate,
            "services": self.services,
            "reason": self.reason,
            "lost_per_second": self.lost_per_second,
            "drop_rate_interval": self.drop_rate_interval,
        }

    @classmethod
    def from_json(cls, data: Json) -> "Suspect":
        links = [data["link"]] if data["link"] else data["candidates"]
        return _suspect(data["switch"], tuple(map(PortedLink.from_json, links)), data)


def _suspect(switch: str | None, links: tuple[PortedLink, ...], entry: Json) -> Suspect:
    return Suspect(
        switch,
        links,
        int(entry.get("flows") or 0),
        int(entry.get("retransmissions") or 0),
        entry.get("drop_rate"),
        entry.get("services") or {},
        entry.get("reason") or LOSS,
        entry.get("lost_per_second"),
        entry.get("drop_rate_interval"),
    )


def suspects_in(ranking: Json) -> list[Suspect]:
    """Fold each group of candidates into one suspect. The most urgent come first."""
    blamed = {(entry["from"], entry["to"]): entry for entry in ranking["blamed"]}
    groups: dict[frozenset[Link], Json] = {}
    for link, entry in blamed.items():
        group = frozenset([link, *((c["from"], c["to"]) for c in entry.get("candidates") or ())])
        groups.setdefault(group, entry)  # candidates share their flows, so one entry speaks for all

    def with_ports(link: Link) -> PortedLink:
        return PortedLink.from_json(blamed[link]) if link in blamed else PortedLink(*link)

    switches = {entry["name"]: entry for entry in ranking.get("blamed_switches") or ()}
    found = [_suspect(name, (), entry) for name, entry in switches.items()]
    found += [
        _suspect(None, tuple(map(with_ports, sorted(group))), entry)
        for group, entry in groups.items()
    ]
    return sorted(found, key=lambda suspect: (suspect.urgency, -suspect.flows, suspect.title))


def entry_of(suspect: Suspect, ranking: Json) -> Json | None:
    """Give the ranking's own entry for a suspect, or for one of its candidates."""
    members = suspect.members
    switches = (e for e in ranking.get("blamed_switches") or () if e["name"] in members)
    links = (e for e in ranking["blamed"] if (e["from"], e["to"]) in members)
    return next(switches, None) or next(links, None)

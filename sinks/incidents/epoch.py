"""What incidents need of a ranking."""

from typing import NamedTuple

from dropvote.topology import Link
from sinks.records import Json, reporting_hosts, tracing_fails
from sinks.status.suspects import Suspect, suspects_in

Member = Link | str  # a link, or a switch


class Recovery(NamedTuple):
    """What the analysis has seen of a link or switch since it last blamed it."""

    repaired: bool
    clean_segments: float


class Epoch(NamedTuple):
    start: int
    end: float
    hosts: int
    untraced: bool
    suspects: list[Suspect]
    recovering: dict[Member, Recovery] | None  # None from an analysis that sees no repairs

    @classmethod
    def of(cls, ranking: Json) -> "Epoch":
        return cls(
            ranking["epoch_start"],
            ranking["epoch_end"],
            reporting_hosts(ranking),
            tracing_fails(ranking),
            suspects_in(ranking),
            recoveries_from_json(ranking.get("recovering")),
        )

    def to_json(self) -> Json:
        return {
            **self._asdict(),
            "suspects": [suspect.to_json() for suspect in self.suspects],
            "recovering": None if self.recovering is None else recoveries_to_json(self.recovering),
        }

    @classmethod
    def from_json(cls, data: Json) -> "Epoch":
        suspects = list(map(Suspect.from_json, data["suspects"]))
        recovering = recoveries_from_json(data.get("recovering"))
        return cls(**{**data, "suspects": suspects, "recovering": recovering})


def recoveries_from_json(entries: list[Json] | None) -> dict[Member, Recovery] | None:
    if entries is None:
        return None
    return {
        entry.get("name") or (entry.get("from") or "", entry.get("to") or ""): Recovery(
            entry["repaired"], entry["clean_segments"]
        )
        for entry in entries
    }


def recoveries_to_json(recoveries: dict[Member, Recovery]) -> list[Json]:
    return [
        recovery._asdict()
        | ({"name": member} if isinstance(member, str) else {"from": member[0], "to": member[1]})
        for member, recovery in recoveries.items()
    ]

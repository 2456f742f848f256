"""One incident, and its JSON."""

import hashlib
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import orjson

from sinks.records import Json
from sinks.status.suspects import Suspect

PENDING = "pending"  # blamed, but not yet often enough; never shown
OPEN = "open"
RESOLVED = "resolved"
WITHDRAWN = "withdrawn"  # an epoch was published again, and no longer supports it

MAX_SERVICES = 50
NEWEST_WEIGHT = 0.25  # of an epoch, in the moving average that `impact` is


class Incident(NamedTuple):
    id: str
    status: str
    suspect: Suspect  # with the totals since `start`, and the last drop rate
    start: float  # of the first epoch that blamed it
    last_blamed: float  # the end of the last such epoch
    epochs: int  # that blamed it
    clean_epochs: int  # since the last of them
    impact: float  # flows hit in an epoch, as a moving average

    @classmethod
    def begin(cls, suspect: Suspect, start: float, end: float) -> "Incident":
        """The id depends on the place and the time alone, so a replay gives the same one."""
        place = hashlib.sha256(orjson.dumps(sorted(suspect.members))).hexdigest()[:8]
        return cls(f"{int(start)}-{place}", PENDING, suspect, start, end, 1, 0, suspect.flows)

    def blamed_again(self, seen: Suspect, end: float) -> "Incident":
        """Add an epoch's blame. Candidates may narrow, but a wider group adds none."""
        known = self.suspect
        services = Counter(known.services) + Counter(seen.services)
        suspect = known._replace(
            links=seen.links if seen.members <= known.members else known.links,
            flows=known.flows + seen.flows,
            retransmissions=known.retransmissions + seen.retransmissions,
            drop_rate=known.drop_rate if seen.drop_rate is None else seen.drop_rate,
            services=dict(services.most_common(MAX_SERVICES)),
        )
        return self._replace(
            suspect=suspect,
            last_blamed=end,
            epochs=self.epochs + 1,
            clean_epochs=0,
            impact=self._impact_after(seen.flows),
        )

    def found_clean(self) -> "Incident":
        return self._replace(clean_epochs=self.clean_epochs + 1, impact=self._impact_after(0))

    def _impact_after(self, flows: int) -> float:
        return round(self.impact + NEWEST_WEIGHT * (flows - self.impact), 2)

    def to_json(self) -> Json:
        return {
            "v": 1,
            "type": "incident",
            "id": self.id,
            "status": self.status,
            **self.suspect.to_json(),
            "start": self.start,
            "end": None if self.status in (PENDING, OPEN) else self.last_blamed,
            "last_blamed": self.last_blamed,
            "epochs": self.epochs,
            "clean_epochs": self.clean_epochs,
            "impact": self.impact,
        }

    @classmethod
    def from_json(cls, data: Json) -> "Incident":
        fields = {name: data[name] for name in cls._fields if name != "suspect"}
        return cls(suspect=Suspect.from_json(data), **fields)


def in_order_of_repair(incidents: Iterable[Incident]) -> list[Incident]:
    """Open incidents by impact, then those that ended, the most recent first."""
    return sorted(
        incidents,
        key=lambda i: (0, -i.impact, i.id) if i.status == OPEN else (1, -i.last_blamed, i.id),
    )

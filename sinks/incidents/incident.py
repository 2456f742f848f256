"""One incident, and its JSON."""

import hashlib
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import orjson

from dropvote.topology import Link
from sinks.incidents.epoch import Member, Recovery, recoveries_from_json, recoveries_to_json
from sinks.incidents.maintenance import Window
from sinks.records import Json
from sinks.status.suspects import BLACK_HOLE, Suspect
from sinks.times import format_time

PENDING = "pending"  # blamed, but not yet often enough; never shown
OPEN = "open"
RESOLVED = "resolved"
WITHDRAWN = "withdrawn"  # an epoch was published again, and no longer supports it

REPAIRED = "repaired"
UNCONFIRMED = "unconfirmed"

CRITICAL = "critical"
WARNING = "warning"

MAX_SERVICES = 50
MAX_TOTAL = 2**53  # the largest integer that every reader of JSON holds exactly
MAX_HISTORY = 60
MAX_EARLIER_CANDIDATES = 256
NEWEST_WEIGHT = 0.25  # of an epoch, in the moving averages `impact` and `lost_per_second`

History = tuple[tuple[float, float], ...]  # the end of an epoch, and the drop rate in it


class Incident(NamedTuple):
    id: str
    status: str
    suspect: Suspect  # with the totals since `start`, and the last estimates
    start: float  # of the first epoch that blamed it
    last_blamed: float  # the end of the last such epoch
    epochs: int  # that blamed it
    clean_epochs: int  # since the last of them
    impact: float  # flows hit in an epoch, as a moving average
    severity: str = CRITICAL  # as was every incident of format version 1
    mild_epochs: int = 0  # in a row that blamed it for less than critical harm
    history: History = ()
    earlier_candidates: tuple[Link, ...] = ()
    recovery: dict[Member, Recovery] | None = None  # since it was last blamed
    waited: float = 0  # seconds of rankings since then
    unconfirmed_at: float | None = None  # set while it waits for traffic
    resolution: str | None = None
    maintenance: Window | None = None

    @classmethod
    def begin(cls, suspect: Suspect, start: float, end: float) -> "Incident":
        """The id depends on the place and the time alone, so a replay gives the same one."""
        place = hashlib.sha256(orjson.dumps(sorted(suspect.members))).hexdigest()[:8]
        incident = cls(f"{int(start)}-{place}", PENDING, suspect, start, end, 1, 0, suspect.flows)
        return incident._replace(severity=WARNING, history=_extended((), end, suspect.drop_rate))

    @property
    def waiting_for_traffic(self) -> bool:
        return self.unconfirmed_at is not None

    @property
    def clean_segments(self) -> float:
        """Of several candidates, those of the least used."""
        seen = self.recovery or {}
        return min(seen[m].clean_segments if m in seen else 0 for m in self.suspect.members)

    def blamed_again(self, seen: Suspect, end: float) -> "Incident":
        """Add an epoch's blame. Candidates may narrow or change, but a wider group adds none."""
        known = self.suspect
        services = (Counter(known.services) + Counter(seen.services)).most_common(MAX_SERVICES)
        estimate = known if seen.drop_rate is None else seen
        suspect = seen._replace(
            links=known.links if seen.members > known.members else seen.links,
            flows=min(known.flows + seen.flows, MAX_TOTAL),
            retransmissions=min(known.retransmissions + seen.retransmissions, MAX_TOTAL),
            drop_rate=estimate.drop_rate,
            drop_rate_interval=estimate.drop_rate_interval,
            lost_per_second=_averaged(known.lost_per_second, seen.lost_per_second),
            services={name: min(flows, MAX_TOTAL) for name, flows in services},
        )
        named = [(link.source, link.target) for link in (*seen.links, *known.links)]
        earlier = dict.fromkeys([*named, *self.earlier_candidates])
        return self._replace(
            suspect=suspect,
            last_blamed=end,
            epochs=self.epochs + 1,
            clean_epochs=0,
            impact=self._impact_after(seen.flows),
            history=_extended(self.history, end, seen.drop_rate),
            earlier_candidates=tuple(earlier)[:MAX_EARLIER_CANDIDATES],
            recovery=None,
            waited=0,
            unconfirmed_at=None,
        )

    def not_blamed(self) -> "Incident":
        return self._replace(clean_epochs=self.clean_epochs + 1, impact=self._impact_after(0))

    def resolved(self, resolution: str) -> "Incident":
        return self._replace(status=RESOLVED, resolution=resolution, unconfirmed_at=None)

    def _impact_after(self, flows: int) -> float:
        return round(self.impact + NEWEST_WEIGHT * (flows - self.impact), 2)

    @property
    def summary(self) -> str:
        """Say where it stands."""
        crossed = f"{self.clean_segments:,.0f} segments"
        if self.status == WITHDRAWN:
            return "Withdrawn: a corrected epoch no longer supports it."
        if self.resolution == REPAIRED:
            return f"Repaired: {crossed} crossed it cleanly, which rules out its old drop rate."
        if self.resolution == UNCONFIRMED:
            return "Ended unconfirmed: it is no longer blamed, but no repair was seen."
        if self.unconfirmed_at is not None:
            idle = "none is seen, so it may be drained or its agents gone"
            seen = f"{crossed} are too few" if self.clean_segments else idle
            return (
                f"No longer blamed, and waiting for traffic to confirm a repair: {seen}. "
                f"It ends as unconfirmed at {format_time(self.unconfirmed_at)}."
            )
        if self.clean_epochs:
            return f"Last blamed at {format_time(self.last_blamed)}."
        if self.suspect.reason == BLACK_HOLE:
            return "A black hole: flows across it are stuck, or cannot connect."
        rate = self.suspect.drop_rate
        return f"Dropping about {100 * rate:.2g}% of packets." if rate else "Dropping packets."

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
            "severity": self.severity,
            "summary": self.summary,
            "drop_rate_history": list(map(list, self.history)),
            "waiting_for_traffic": self.waiting_for_traffic,
            "clean_segments": self.clean_segments,
            "unconfirmed_at": self.unconfirmed_at,
            "resolution": self.resolution,
            "maintenance": self.maintenance and self.maintenance.to_json(),
        }

    def to_checkpoint(self) -> Json:
        """Give the JSON, and what only the sink needs."""
        return self.to_json() | {
            "mild_epochs": self.mild_epochs,
            "earlier_candidates": self.earlier_candidates,
            "recovery": recoveries_to_json(self.recovery) if self.recovery else None,
            "waited": self.waited,
        }

    @classmethod
    def from_json(cls, data: Json) -> "Incident":
        """Read the JSON or the checkpoint of any release."""
        fields: Json = {name: data[name] for name in cls._fields if name in data}
        fields |= {
            "suspect": Suspect.from_json(data),
            "history": tuple(map(tuple, data.get("drop_rate_history", ()))),
            "earlier_candidates": tuple(map(tuple, data.get("earlier_candidates", ()))),
            "recovery": recoveries_from_json(data.get("recovery")),
            "maintenance": data.get("maintenance") and Window.from_json(data["maintenance"]),
        }
        if data["status"] == RESOLVED:
            fields.setdefault("resolution", UNCONFIRMED)
        return cls(**fields)


def _averaged(before: float | None, now: float | None) -> float | None:
    """Smooth the estimates, or two like faults would change places with every epoch."""
    if before is None or now is None:
        return now if before is None else before
    return float(f"{before + NEWEST_WEIGHT * (now - before):.3g}")


def _extended(history: History, end: float, drop_rate: float | None) -> History:
    """Add a point. When there are too many, the one with the closest neighbours goes."""
    points = history if drop_rate is None else (*history, (end, drop_rate))
    if len(points) <= MAX_HISTORY:
        return points
    closest = min(range(1, len(points) - 1), key=lambda n: points[n + 1][0] - points[n - 1][0])
    return points[:closest] + points[closest + 1 :]


def in_order_of_repair(incidents: Iterable[Incident]) -> list[Incident]:
    """Open incidents that page, by severity and harm; those in maintenance; the rest by age."""

    def rank(incident: Incident) -> tuple[object, ...]:
        if incident.status != OPEN:
            return 2, -incident.last_blamed, incident.id
        quiet = incident.maintenance is not None
        kind, loss = incident.suspect.urgency
        loss *= (1 - NEWEST_WEIGHT) ** incident.clean_epochs  # it fades as `impact` does
        return quiet, incident.severity != CRITICAL, kind, loss, -incident.impact, incident.id

    return sorted(incidents, key=rank)

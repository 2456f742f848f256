"""How incidents bear on each other: one event, a fault that is back, and a storm.

Each function takes the incidents after an epoch, and `before`, those that were open before it.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain

from dropvote.faults import Subject
from dropvote.incidents.causes import cause_named
from dropvote.incidents.incident import CRITICAL, OPEN, WARNING, Incident
from dropvote.incidents.places import devices_of, may_be_the_same

STORM = 6  # incidents that are raised at nearly the same time
NAMED_IN_A_STORM = 3
RETURNS_WITHIN = 7 * 86_400


def joined(
    incidents: list[Incident], before: Mapping[str, Incident], now: float, patience: float
) -> list[Incident]:
    """Make one incident of each event, though its blame moves, as from links to their switch.

    A young incident takes over from those that were blamed until it began, are no longer, and may
    be the same event. If it opens just now, it goes on under the id of one of them.
    """
    by_id = {incident.id: incident for incident in _keeping_listed_kinds(incidents, before, now)}
    still_open = sorted((i for i in by_id.values() if i.status == OPEN), key=_seniority)
    blamed = [incident for incident in still_open if incident.last_blamed == now]
    left = [i for i in still_open if i.last_blamed < now and not i.is_repaired]
    at_place: dict[frozenset[Subject], Incident] = {}
    for incident in blamed:
        if twin := at_place.get(incident.members):
            by_id[incident.id] = incident.joining(twin)
            continue
        is_new = incident.id not in before
        if is_new or (incident.raised or 0) > now - patience:
            parts = [
                other
                for other in left
                if other.last_blamed > incident.start - patience
                and may_be_the_same(other.fault, incident.fault)
            ]
            left = [other for other in left if other not in parts] if parts else left
            heirs = [other for other in parts if is_new and incident.is_listed >= other.is_listed]
            if heirs:
                del by_id[incident.id]
                parts.remove(heirs[0])
                by_id[heirs[0].id] = incident = incident.continuing(heirs[0])
            by_id.update((part.id, part.joining(incident)) for part in parts)
        at_place[incident.members] = incident
    return list(by_id.values())


def _seniority(incident: Incident) -> tuple[bool, float, str]:
    """The incident whose id lasts is the one that somebody was paged for first."""
    return incident.severity != CRITICAL, incident.start, incident.id


def _keeping_listed_kinds(
    incidents: list[Incident], before: Mapping[str, Incident], now: float
) -> Iterable[Incident]:
    """A link's incident that proves to be a host's ends, and the host's gets an id of its own.

    Otherwise it would vanish while open, for the readers who get only links and switches.
    """
    for incident in incidents:
        old = before.get(incident.id)
        if old and old.is_listed and not incident.is_listed:
            own_id = Incident.begin(incident.fault, now, now).id
            severity = WARNING if incident.mild_epochs else CRITICAL
            incident = incident._replace(id=own_id, severity=severity)
            yield old.joining(incident)
        yield incident


def with_recurrences(
    incidents: list[Incident], before: Mapping[str, Incident], *ended: Iterable[Incident]
) -> list[Incident]:
    """Mark each incident that opens where another ended lately."""
    opening = {i.id for i in incidents if i.status == OPEN and i.id not in before}
    if not opening:
        return incidents
    past = sorted((i for i in chain(*ended) if not i.joined), key=lambda i: i.last_blamed)
    last_at = {member: incident for incident in past for member in incident.members}

    def marked(incident: Incident) -> Incident:
        here = (last_at[member] for member in incident.members if member in last_at)
        last = max(here, key=lambda other: (other.last_blamed, other.id), default=None)
        if last is None or last.last_blamed < incident.start - RETURNS_WITHIN:
            return incident
        return incident._replace(previous=last.id, returns=last.returns + 1)

    return [marked(incident) if incident.id in opening else incident for incident in incidents]


def with_storms(
    incidents: list[Incident], before: Mapping[str, Incident], now: float, patience: float
) -> list[Incident]:
    """Put incidents that are raised among many others in a storm, which has one alert for all.

    Those that were raised earlier keep their own alerts. A storm is of one severity, and of the
    network or not, so that a crowd of lesser incidents never hides a greater one.
    """

    def is_raised(incident: Incident) -> bool:
        old = before.get(incident.id)
        rises = old is None or (old.severity != CRITICAL and incident.severity == CRITICAL)
        return incident.status == OPEN and rises

    by_id = {i.id: i._replace(raised=now, storm=None) if is_raised(i) else i for i in incidents}
    crowds: dict[tuple[bool, str], list[Incident]] = defaultdict(list)
    for incident in by_id.values():
        if incident.status == OPEN and (incident.raised or 0) > now - patience:
            crowds[incident.is_the_network, incident.severity].append(incident)
    for (is_the_network, severity), crowd in crowds.items():
        if len(crowd) >= STORM:
            own = f"{int(now)}-{'network' if is_the_network else 'other'}-{severity}"
            storm = max((incident.storm for incident in crowd if incident.storm), default=own)
            by_id.update((i.id, i._replace(storm=storm)) for i in crowd if i.raised == now)
    return list(by_id.values())


def storm_summary(incidents: Sequence[Incident]) -> str:
    """Sum up a storm's open incidents, which are in order of repair."""
    labels = Counter(cause_named(incident.cause).label for incident in incidents)
    causes = ", ".join(f"{label}: {number:,}" for label, number in labels.most_common())
    one = len(incidents) == 1
    text = f"{len(incidents):,} {'incident is' if one else 'incidents are'} open ({causes})"
    text += "." if incidents[0].is_the_network else ", not in the network."
    devices = Counter(name for incident in incidents for name in devices_of(incident.subject))
    name = min(devices, key=lambda name: (-devices[name], name), default="")
    if devices[name] > max(1, len(incidents) / 2):
        text += f" {devices[name]:,} of them are at {name}."
    return f"{text} First to repair: {'; '.join(i.title for i in incidents[:NAMED_IN_A_STORM])}."

"""The incidents that a request to /api/incidents asks for."""

from collections.abc import Collection, Iterable

from dropvote.errors import UserError
from dropvote.faults import Kind
from dropvote.incidents import OPEN, RESOLVED, Incident
from dropvote.incidents.reading import LISTED_KINDS
from dropvote.web import Parameters


def chosen_incidents(
    incidents: Iterable[Incident], parameters: Parameters, since: float | None, until: float | None
) -> list[Incident]:
    """Give those of a status and a kind that lasted into a range of time. Raises UserError."""
    statuses = _choice(parameters, "status", (OPEN, RESOLVED), (OPEN, RESOLVED))
    kinds = _choice(parameters, "kind", list(Kind), LISTED_KINDS)
    if since is not None and until is not None and since > until:
        raise UserError('"since" is after "until".')
    return [
        incident
        for incident in incidents
        if incident.status in statuses
        and incident.subject.kind in kinds
        and (since is None or incident.status == OPEN or incident.last_blamed > since)
        and (until is None or incident.start <= until)
    ]


def _choice(
    parameters: Parameters, name: str, allowed: Collection[str], default: Collection[str]
) -> Collection[str]:
    if name not in parameters:
        return default
    chosen = {word.strip().lower() for word in parameters[name].split(",")}
    if not chosen <= {"all", *allowed}:
        raise UserError(f'"{name}" must be all, or some of {", ".join(allowed)}, with commas.')
    return allowed if "all" in chosen else chosen

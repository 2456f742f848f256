"""The fabric's condition in one word and one sentence, the same on the page and in `top`."""

from dropvote.completeness import reporting_hosts, tracing_fails, unusable_paths
from dropvote.incidents import faults_in
from dropvote.incidents.causes import opens_an_incident
from dropvote.times import format_duration
from sinks.records import Json
from sinks.status.freshness import Vitals, freshness

SILENT_SHARE = 0.05  # as in the rule DropvoteAgentsSilent


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}" if number == 1 else f"{number:,} {noun}s"


def condition(
    ranking: Json | None,
    vitals: Vitals,
    open_incidents: int,
    now: float,
    stale_after: float | None,
    in_maintenance: int = 0,
) -> Json:
    """`state` is the first that holds of stale, fault, suspect, partial and healthy."""
    age, stale = freshness(ranking, vitals.published, now, stale_after)
    hosts = reporting_hosts(ranking or {})
    expected_hosts = max(hosts, vitals.expected_hosts)
    silent = hosts < (1 - SILENT_SHARE) * expected_hosts
    heard = f" {hosts:,} of {counted(expected_hosts, 'host')} reporting." if expected_hosts else ""
    if ranking is None or age is None:
        state, summary = "stale", "No ranking yet: the state of the fabric is unknown."
    elif stale:
        state = "stale"
        summary = (
            f"Pipeline stale: the last ranking is {format_duration(age)} old. "
            "The state of the fabric is unknown."
        )
    elif open_incidents:
        known = f", {in_maintenance:,} in maintenance" if in_maintenance else ""
        state, summary = "fault", f"{counted(open_incidents, 'open incident')}{known}.{heard}"
    elif suspects := sum(map(opens_an_incident, faults_in(ranking))):
        state = "suspect"
        summary = f"{counted(suspects, 'suspect')} in the latest epoch, no incident yet.{heard}"
    elif silent:
        state, summary = "partial", f"Agents are silent, so a fault may go unseen.{heard}"
    elif unusable_paths(ranking):
        state, summary = "partial", f"The fabric is not fully watched.{heard}"
    elif tracing_fails(ranking):
        state = "partial"
        summary = f"Flows retransmit but traces fail, so a fault may go unseen.{heard}"
    else:
        state, summary = "healthy", f"No fault seen.{heard}"
    if ranking and not stale:
        if congested := len(ranking.get("congested") or ()):
            summary += f" Congestion on {counted(congested, 'link')}."
        if warning := unusable_paths(ranking):
            summary += f" {warning}"
    return {
        "state": state,
        "summary": summary,
        "stale": stale,
        "age_seconds": age,
        "hosts": hosts,
        "expected_hosts": expected_hosts,
        "open_incidents": open_incidents,
        "incidents_in_maintenance": in_maintenance,
    }

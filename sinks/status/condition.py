"""The fabric's condition in one word and one sentence, the same on the page and in `top`."""

from collections.abc import Iterable

from dropvote.completeness import reporting_hosts, tracing_fails, unusable_paths
from dropvote.incidents import faults_in
from dropvote.incidents.causes import is_the_network, opens_an_incident
from dropvote.incidents.reading import LISTED_KINDS
from dropvote.times import format_duration
from sinks.records import Json
from sinks.status.freshness import Vitals, freshness

SILENT_SHARE = 0.05  # as in the rule DropvoteAgentsSilent


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}" if number == 1 else f"{number:,} {noun}s"


def is_in_maintenance(incident: Json, now: float) -> bool:
    """A window that has ended may still keep an incident quiet, until it is blamed again."""
    return bool(incident["maintenance"] and incident["maintenance"]["end"] > now)


def condition(
    ranking: Json | None,
    vitals: Vitals,
    incidents: Iterable[Json],
    now: float,
    stale_after: float | None,
    listening: bool = True,
) -> Json:
    """`state` is the first that holds of stale, fault, suspect, partial and healthy.

    `incidents` are the open ones. Those that are not the network are counted, and set no state.
    """
    age, stale = freshness(ranking, vitals.published, now, stale_after)
    incidents = list(incidents)
    network = [incident for incident in incidents if incident["network"]]
    listed = [incident for incident in incidents if incident["kind"] in LISTED_KINDS]
    planned = sum(is_in_maintenance(incident, now) for incident in network)
    hosts = reporting_hosts(ranking or {})
    expected_hosts = max(hosts, vitals.expected_hosts)
    silent = hosts < (1 - SILENT_SHARE) * expected_hosts
    heard = f" {hosts:,} of {counted(expected_hosts, 'host')} reporting." if expected_hosts else ""
    heard = heard if listening else ""
    if ranking is None or age is None:
        state, summary = "stale", "No ranking yet: the state of the fabric is unknown."
    elif stale:
        state = "stale"
        summary = (
            f"Pipeline stale: the last ranking is {format_duration(age)} old. "
            "The state of the fabric is unknown."
        )
    elif network:
        known = f", {planned:,} in maintenance" if planned else ""
        state, summary = "fault", f"{counted(len(network), 'open incident')}{known}.{heard}"
    elif suspects := sum(is_the_network(f) and opens_an_incident(f) for f in faults_in(ranking)):
        state = "suspect"
        summary = f"{counted(suspects, 'suspect')} in the latest epoch, no incident yet.{heard}"
    elif not listening:
        state, summary = "partial", "The sink cannot read rankings, so a fault may go unseen."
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
        if elsewhere := len(incidents) - len(network):
            summary += f" Not the network: {counted(elsewhere, 'open incident')}."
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
        "open_incidents": len(listed),
        "network_incidents": len(network),
        "not_network_incidents": len(incidents) - len(network),
        "incidents_in_maintenance": planned,
    }

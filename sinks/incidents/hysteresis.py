"""How one more epoch opens, prolongs, grades and resolves incidents."""

from typing import NamedTuple

from sinks.incidents.epoch import Epoch, Member, Recovery
from sinks.incidents.incident import (
    CRITICAL,
    OPEN,
    PENDING,
    REPAIRED,
    RESOLVED,
    UNCONFIRMED,
    WARNING,
    Incident,
)
from sinks.incidents.policy import CLOSE_AFTER_REPAIR, CLOSE_AFTER_SILENCE, Policy
from sinks.records import DAY
from sinks.status.suspects import BLACK_HOLE, Suspect

HOUR = 3_600
QUORUM = 0.5  # the share of the fleet that must report for an epoch without blame to count
DOWNGRADE_AFTER = 20  # epochs of mild loss in a row, so that a rate near the limit pages once


class State(NamedTuple):
    incidents: list[Incident]
    fleet: dict[int, int]  # for each hour of the last day, the most hosts heard in one epoch

    @property
    def expected_hosts(self) -> int:
        return max(self.fleet.values(), default=0)


def advance(state: State, epoch: Epoch, policy: Policy) -> State:
    """Give the state after `epoch`, which is later than all before it. `state` is not changed."""
    hour = epoch.start // HOUR * HOUR
    fleet = {past: hosts for past, hosts in state.fleet.items() if past >= hour - DAY}
    fleet[hour] = max(fleet.get(hour, 0), epoch.hosts)
    blind = epoch.untraced or epoch.hosts < QUORUM * max(fleet.values())
    patience = (policy.close_after or CLOSE_AFTER_SILENCE) * (epoch.end - epoch.start)

    incidents = [incident for incident in state.incidents if incident.status == RESOLVED]
    live = [
        incident
        for incident in state.incidents
        if incident.status == OPEN
        or (incident.status == PENDING and incident.last_blamed > epoch.start - patience)
    ]
    blamed, new = _match(live, epoch)
    for incident in live:
        if incident.id in blamed:
            incidents.append(_graded(blamed[incident.id], policy))
        elif incident.status == PENDING:
            incidents.append(incident if blind else incident.not_blamed())
        elif epoch.recovering is None:
            incidents.append(_after_silence(incident, epoch, policy, blind))
        else:
            incidents.append(_awaiting_repair(incident, epoch, epoch.recovering, policy))
    incidents += [_graded(Incident.begin(seen, epoch.start, epoch.end), policy) for seen in new]
    return State(incidents, fleet)


def _match(live: list[Incident], epoch: Epoch) -> tuple[dict[str, Incident], list[Suspect]]:
    """Give the incidents that the epoch blames again, by id, and the suspects that are new.

    An incident takes a suspect that shares a link with it or, failing that, a suspect that no
    other took and that was once among its candidates.
    """
    blamed: dict[str, Incident] = {}
    unclaimed = epoch.suspects
    for by_earlier_candidates in (False, True):
        for incident in live:
            members, suspects = incident.suspect.members, epoch.suspects
            if by_earlier_candidates:
                members, suspects = frozenset(incident.earlier_candidates), unclaimed
            seen = next((s for s in suspects if not members.isdisjoint(s.members)), None)
            if seen and incident.id not in blamed:
                blamed[incident.id] = incident.blamed_again(seen, epoch.end)
                taken = blamed[incident.id].suspect.members
                unclaimed = [s for s in unclaimed if taken.isdisjoint(s.members)]
    return blamed, unclaimed


def _graded(incident: Incident, policy: Policy) -> Incident:
    """Open an incident that was just blamed, if it is time, and set its severity."""
    if incident.epochs >= policy.open_after:
        incident = incident._replace(status=OPEN)
    rate = incident.suspect.drop_rate
    # Loss that cannot be estimated may be heavy.
    if incident.suspect.reason == BLACK_HOLE or rate is None or rate >= policy.critical_drop_rate:
        return incident._replace(severity=CRITICAL, mild_epochs=0)
    mild_epochs = incident.mild_epochs + 1
    severity = WARNING if mild_epochs >= DOWNGRADE_AFTER else incident.severity
    return incident._replace(severity=severity, mild_epochs=mild_epochs)


def _switch_is_blamed(incident: Incident, epoch: Epoch) -> bool:
    """Blame that moved from a link to the switch at either end shows no repair."""
    switches = {suspect.switch for suspect in epoch.suspects}
    return any(switches.intersection(link[:2]) for link in incident.suspect.links)


def _after_silence(incident: Incident, epoch: Epoch, policy: Policy, blind: bool) -> Incident:
    """With an analysis that sees no repairs, epochs without blame are all there is to go by."""
    if blind or _switch_is_blamed(incident, epoch):
        return incident
    incident = incident.not_blamed()._replace(unconfirmed_at=None)
    if incident.clean_epochs >= (policy.close_after or CLOSE_AFTER_SILENCE):
        return incident.resolved(UNCONFIRMED)
    return incident


def _awaiting_repair(
    incident: Incident, epoch: Epoch, recovering: dict[Member, Recovery], policy: Policy
) -> Incident:
    # Time with no rankings is no wait: nobody was looking.
    incident = incident._replace(waited=incident.waited + epoch.end - epoch.start)
    if _switch_is_blamed(incident, epoch):
        return incident._replace(unconfirmed_at=None)
    members, recovery = incident.suspect.members, dict(incident.recovery or {})
    if not epoch.untraced:  # or else its losses may be among those that could not be placed
        # The analysis soon unlists a repaired link, maybe before another candidate is cleared.
        recovery.update((member, recovering[member]) for member in members & recovering.keys())
    incident = incident.not_blamed()._replace(recovery=recovery or None, unconfirmed_at=None)
    if all(member in recovery and recovery[member].repaired for member in members):
        settled = incident.clean_epochs >= (policy.close_after or CLOSE_AFTER_REPAIR)
        return incident.resolved(REPAIRED) if settled else incident
    if incident.waited >= policy.unconfirmed_after:
        return incident.resolved(UNCONFIRMED)
    return incident._replace(unconfirmed_at=epoch.end + policy.unconfirmed_after - incident.waited)

"""How one more epoch opens, prolongs, grades and resolves incidents."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from dropvote.faults import Fault, Kind, Recovery, Subject
from dropvote.incidents.causes import cause_named, is_critical
from dropvote.incidents.epoch import Epoch
from dropvote.incidents.grouping import joined, with_recurrences, with_storms
from dropvote.incidents.incident import (
    CRITICAL,
    OPEN,
    PENDING,
    REPAIRED,
    RESOLVED,
    UNCONFIRMED,
    WARNING,
    Incident,
)
from dropvote.incidents.places import devices_of, members_of, with_names
from dropvote.incidents.policy import CLOSE_AFTER_REPAIR, CLOSE_AFTER_SILENCE, Policy

HOUR, DAY = 3_600, 86_400
QUORUM = 0.5  # the share of the fleet that must report for an epoch without blame to count
DOWNGRADE_AFTER = 20  # epochs of mild loss in a row, so that a rate near the limit pages once


class State(NamedTuple):
    incidents: list[Incident]
    fleet: dict[int, int]  # for each hour of the last day, the most hosts heard in one epoch

    @property
    def expected_hosts(self) -> int:
        return max(self.fleet.values(), default=0)


def advance(state: State, epoch: Epoch, policy: Policy, ended: Iterable[Incident]) -> State:
    """Give the state after `epoch`, which is later than all before it. `state` is not changed.

    `ended` are the incidents that were resolved before those of `state`.
    """
    hour = epoch.start // HOUR * HOUR
    fleet = {past: hosts for past, hosts in state.fleet.items() if past >= hour - DAY}
    fleet[hour] = max(fleet.get(hour, 0), epoch.hosts)
    blind = epoch.untraced or epoch.hosts < QUORUM * max(fleet.values())
    patience = policy.patience(epoch.end - epoch.start)

    over = [incident for incident in state.incidents if incident.status == RESOLVED]
    live = [
        incident
        for incident in state.incidents
        if incident.status == OPEN
        or (incident.status == PENDING and incident.last_blamed > epoch.start - patience)
    ]
    incidents = _each_in_turn(live, epoch, policy, blind)
    if not epoch.keeps_apart:
        before = {incident.id: incident for incident in live if incident.status == OPEN}
        incidents = joined(incidents, before, epoch.end, patience)
        incidents = with_recurrences(incidents, before, ended, over)
        incidents = with_storms(incidents, before, epoch.end, patience)
    return State(over + incidents, fleet)


def _each_in_turn(
    live: list[Incident], epoch: Epoch, policy: Policy, blind: bool
) -> list[Incident]:
    """Advance each incident on its own, and begin one for each fault that is new."""
    # Where several faults are at one place, the worst speaks for it.
    faults = sorted(epoch.faults, key=lambda f: not is_critical(f, policy.critical_drop_rate))
    blamed, new = _match(live, faults, epoch)
    recovered = epoch.recovery_by_member()
    # Blame that moved from a link to the switch at either end shows no repair of the link.
    switches = {
        fault.subject.name
        for fault in faults
        if fault.subject.kind is Kind.SWITCH and cause_named(fault.cause).reason
    }
    incidents = []
    for incident in live:
        hidden = any(switches.intersection(link) for link in incident.links)
        if incident.id in blamed:
            incidents.append(_graded(blamed[incident.id], epoch, policy))
        elif incident.status == PENDING:
            incidents.append(incident if blind else incident.not_blamed())
        elif any(name in epoch.new_names for name, _ in incident.addresses):
            incidents.append(_after_a_new_topology(incident, epoch))
        elif epoch.recoveries is None:
            incidents.append(incident if blind or hidden else _after_silence(incident, policy))
        else:
            # Time with no rankings is no wait: nobody was looking.
            waited = incident.waited + epoch.end - epoch.start
            incident = incident._replace(waited=waited, unconfirmed_at=None)
            incidents.append(incident if hidden else _unblamed(incident, epoch, recovered, policy))
    begun = (Incident.begin(fault, epoch.start, epoch.end) for fault in new)
    return incidents + [_graded(incident, epoch, policy) for incident in begun]


def _match(
    live: list[Incident], faults: list[Fault], epoch: Epoch
) -> tuple[dict[str, Incident], list[Fault]]:
    """Give the incidents that the epoch blames again, by id, and the faults that are new.

    An incident takes the first fault that shares a member with it or, failing that, a fault that no
    other took and that is at one of its earlier candidates, or at its device's new name.
    """
    places = list(map(members_of, faults))
    first_at = {member: n for n, place in reversed(list(enumerate(places))) for member in place}
    new_names = {old: new for old, new in epoch.new_names.items() if new}
    blamed: dict[str, Incident] = {}
    taken: set[Subject] = set()
    for second_try in (False, True):
        for incident in live:
            if incident.id in blamed:
                continue
            members = incident.members
            if second_try:
                renamed = members_of(with_names(incident.fault, new_names))
                members = renamed.union(incident.earlier_candidates)
            found = (first_at[member] for member in members if member in first_at)
            if free := [n for n in found if not second_try or taken.isdisjoint(places[n])]:
                blamed[incident.id] = incident.blamed_again(faults[min(free)], epoch.end)
                taken |= blamed[incident.id].members
    new = []
    for fault, place in zip(faults, places, strict=True):
        if taken.isdisjoint(place):
            new.append(fault)
            taken |= place
    return blamed, new


def _graded(incident: Incident, epoch: Epoch, policy: Policy) -> Incident:
    """Open an incident that was just blamed, if it is time, and set its severity."""
    fault = incident.fault
    # A second break has been seen twice already, and may be over before the next epoch.
    if incident.epochs >= policy.open_after or fault.breaks > 1:
        incident = incident._replace(status=OPEN)
    known = dict(incident.addresses) | epoch.addresses
    names = dict.fromkeys(name for subject in fault.subjects for name in devices_of(subject))
    incident = incident._replace(addresses=tuple((n, known[n]) for n in names if n in known))
    if is_critical(fault, policy.critical_drop_rate):
        return incident._replace(severity=CRITICAL, mild_epochs=0)
    mild_epochs = incident.mild_epochs + 1
    severity = WARNING if mild_epochs >= DOWNGRADE_AFTER else incident.severity
    return incident._replace(severity=severity, mild_epochs=mild_epochs)


def _after_a_new_topology(incident: Incident, epoch: Epoch) -> Incident:
    """Follow its devices to their new names. If one is gone, no repair can ever be seen."""
    names = {old: epoch.new_names.get(old, old) for old, _ in incident.addresses}
    kept = {old: new for old, new in names.items() if new}
    if len(kept) < len(names):
        return incident.resolved(UNCONFIRMED)._replace(removed=True)
    addresses = tuple((kept[old], address) for old, address in incident.addresses)
    return incident._replace(fault=with_names(incident.fault, kept), addresses=addresses)


def _after_silence(incident: Incident, policy: Policy) -> Incident:
    """With an analysis that sees no repairs, epochs without blame are all there is to go by."""
    incident = incident.not_blamed()._replace(unconfirmed_at=None)
    if incident.clean_epochs >= (policy.close_after or CLOSE_AFTER_SILENCE):
        return incident.resolved(UNCONFIRMED)
    return incident


def _unblamed(
    incident: Incident, epoch: Epoch, recovered: Mapping[Subject, Recovery], policy: Policy
) -> Incident:
    """Resolve it if the analysis has seen its repair, or if it has waited too long for that."""
    recovery = {each.subject: each for each in incident.recovery}
    if not epoch.untraced:  # or else its losses may be among those that could not be placed
        # The analysis soon unlists a repaired link, maybe before another candidate is cleared.
        recovery.update((m, recovered[m]) for m in incident.members if m in recovered)
    in_order = tuple(recovery[member] for member in sorted(recovery, key=str))
    incident = incident.not_blamed()._replace(recovery=in_order)
    if incident.is_repaired:
        settled = incident.clean_epochs >= (policy.close_after or CLOSE_AFTER_REPAIR)
        return incident.resolved(REPAIRED) if settled else incident
    if incident.waited >= policy.unconfirmed_after:
        return incident.resolved(UNCONFIRMED)
    return incident._replace(unconfirmed_at=epoch.end + policy.unconfirmed_after - incident.waited)

"""How one more epoch opens, prolongs and resolves incidents."""

from typing import NamedTuple

from sinks.incidents.incident import OPEN, PENDING, RESOLVED, Incident
from sinks.records import DAY, Json, reporting_hosts, tracing_fails
from sinks.status.suspects import Suspect, suspects_in

HOUR = 3_600
QUORUM = 0.5  # the share of the fleet that must report before silence means repair


class Policy(NamedTuple):
    open_after: int = 2  # epochs that blame it
    close_after: int = 4  # clean epochs in a row


class Epoch(NamedTuple):
    """What incidents need of a ranking."""

    start: int
    end: float
    hosts: int
    untraced: bool
    suspects: list[Suspect]

    @classmethod
    def of(cls, ranking: Json) -> "Epoch":
        start, end = ranking["epoch_start"], ranking["epoch_end"]
        return cls(
            start, end, reporting_hosts(ranking), tracing_fails(ranking), suspects_in(ranking)
        )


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
    switches = {suspect.switch for suspect in epoch.suspects}
    forget_before = epoch.start - policy.close_after * (epoch.end - epoch.start)

    ended = [incident for incident in state.incidents if incident.status == RESOLVED]
    live: list[Incident] = []
    unclaimed = list(epoch.suspects)
    for incident in state.incidents:
        if incident.status == RESOLVED:
            continue
        if incident.status == PENDING and incident.last_blamed <= forget_before:
            continue
        members = incident.suspect.members
        overlapping = (s for s in epoch.suspects if not members.isdisjoint(s.members))
        if seen := next(overlapping, None):
            live.append(incident.blamed_again(seen, epoch.end))
            unclaimed = [s for s in unclaimed if live[-1].suspect.members.isdisjoint(s.members)]
        elif blind or any(switches.intersection(link[:2]) for link in incident.suspect.links):
            # Neither a blind epoch nor blame that moved to the link's switch show a repair.
            live.append(incident)
        else:
            live.append(incident.found_clean())
    live += [Incident.begin(suspect, epoch.start, epoch.end) for suspect in unclaimed]
    return State(ended + [_with_status(incident, policy) for incident in live], fleet)


def _with_status(incident: Incident, policy: Policy) -> Incident:
    if incident.status == PENDING and incident.epochs >= policy.open_after:
        return incident._replace(status=OPEN)
    if incident.status == OPEN and incident.clean_epochs >= policy.close_after:
        return incident._replace(status=RESOLVED)
    return incident

"""The hosts whose silence an incident already accounts for."""

from collections.abc import Iterable

from dropvote.faults import Kind
from dropvote.incidents import OPEN, Incident
from dropvote.topology import Topology

DOWN = "down"


def hosts_down(incidents: Iterable[Incident], topology: Topology | None) -> set[str]:
    """Give the hosts that the latest epoch finds down, and those whose every switch it does."""
    lasting = (i for i in incidents if i.status == OPEN and not i.clean_epochs)
    down = {(i.subject.kind, str(i.subject)) for i in lasting if i.cause == DOWN}
    hosts = {name for kind, name in down if kind is Kind.HOST}
    if topology is None:
        return hosts
    switches = {name for kind, name in down if kind is Kind.SWITCH}
    behind = {device for switch in switches for device in topology.neighbours.get(switch, ())}
    return hosts | {
        device
        for device in behind
        if topology.is_host(device) and switches.issuperset(topology.neighbours[device])
    }

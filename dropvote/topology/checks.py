"""What in a topology will blunt the analysis, and what is only worth knowing."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from dropvote.topology.graph import HOST, SWITCH, Topology
from dropvote.topology.management import without_management
from dropvote.topology.names import labels, similar_names, some_of

PROBLEM, NOTE = "problem", "note"


class Finding(NamedTuple):
    level: str
    kind: str
    devices: list[str]
    message: str


def check_topology(topology: Topology) -> list[Finding]:
    """List the findings, problems first."""
    findings = [*_addresses(topology), *_shape(topology), *_cabling(topology), *_names(topology)]
    return sorted(findings, key=lambda finding: finding.level != PROBLEM)


def about(level: str, kind: str, devices: list[str], title: str, advice: str) -> Iterator[Finding]:
    """Yield a finding about some devices, unless there are none."""
    if devices:
        yield Finding(level, kind, devices, f"{title}: {some_of(devices)}. {advice}")


def _addresses(topology: Topology) -> Iterator[Finding]:
    addressed = {name for owners in topology.owners.values() for name in owners}
    bare = [device for device in topology.devices.values() if device.name not in addressed]
    for role, title, effect in (
        (SWITCH, "Switches with no address", "Their answers to probes will not be recognised"),
        (HOST, "Hosts with no address", "Paths to them cannot be completed"),
    ):
        names = [device.name for device in bare if device.role == role]
        advice = f"{effect}. Add addresses with `dropvote topology import --addresses`."
        yield from about(PROBLEM, "no_address", names, title, advice)
    for address, owners in topology.owners.items():
        if len(owners) > 1:
            title = f"The address {address} is shared"
            if all(topology.tiers.get(name) == 1 for name in owners):
                advice = "It is taken for the gateway of the host beside it."
                yield from about(NOTE, "shared_address", list(owners), title, advice)
            else:
                advice = "It names a device only where the rest of the path leaves no choice."
                yield from about(PROBLEM, "shared_address", list(owners), title, advice)


def _shape(topology: Topology) -> Iterator[Finding]:
    hosts = [name for name in topology.devices if topology.is_host(name)]
    if not hosts:
        message = "There is no host. Tiers are counted from hosts, and paths begin and end at them."
        yield Finding(PROBLEM, "no_hosts", [], message)
    for island in sorted(topology.islands(), key=len, reverse=True)[1:]:
        advice = "No cable leads from it to the rest of the fabric."
        yield from about(PROBLEM, "island", island, "An island", advice)
    yield from about(
        PROBLEM,
        "host_to_host",
        [name for name in hosts if any(map(topology.is_host, topology.neighbours[name]))],
        "Hosts cabled to hosts",
        "If one of them forwards packets, make it a switch.",
    )
    fabric = without_management(topology)
    yield from about(
        PROBLEM,
        "management",
        [name for name in topology.devices if name not in fabric.devices],
        "These look like a management network",
        "It offers paths that no flow takes. `dropvote topology import` leaves it out.",
    )
    yield from about(
        NOTE,
        "multi_homed",
        [name for name in hosts if len(fabric.neighbours.get(name, ())) > 1],
        "Hosts on several switches",
        "A silent last hop may leave more than one candidate.",
    )


def _cabling(topology: Topology) -> Iterator[Finding]:
    cables = topology.cables
    ends = Counter(end for c in cables for end in ((c.a, c.a_port), (c.b, c.b_port)) if end[1])
    for (device, port), count in ends.items():
        if count > 1:
            message = f"Port {port} of {device} has {count} cables. Unless it breaks out, fix that."
            yield Finding(NOTE, "shared_port", [device], message)
    pairs = Counter((min(c.a, c.b), max(c.a, c.b)) for c in cables)
    if parallel := [(a, b) for (a, b), count in pairs.items() if count > 1 and a != b]:
        yield Finding(
            NOTE,
            "parallel_cables",
            sorted({name for pair in parallel for name in pair}),
            f"Parallel cables: {some_of([f'{a} to {b}' for a, b in parallel])}. "
            "Blame names the one at fault if their ports have addresses of their own, else all.",
        )
    looped = [a for a, b in pairs if a == b]
    yield from about(NOTE, "loop", looped, "Devices cabled to themselves", "Loops are ignored.")


def _names(topology: Topology) -> Iterator[Finding]:
    """Find names that differ in case or length of domain, or in domain and share a far port."""
    at_port: dict[tuple[str, str, str], dict[str, None]] = defaultdict(dict)
    for cable in topology.cables:
        for name, far, port in ((cable.a, cable.b, cable.b_port), (cable.b, cable.a, cable.a_port)):
            if port and "." in name:
                at_port[labels(name)[0], far, port][name] = None
    groups = similar_names(topology.devices)
    grouped = {name for names in groups for name in names}
    sharing = (tuple(names) for names in at_port.values() if len(names.keys() - grouped) > 1)
    for names in [*groups, *map(list, dict.fromkeys(sharing))]:
        title = "Names that differ only in case or domain"
        yield from about(
            PROBLEM, "similar_names", names, title, "If it is one device, use one name."
        )

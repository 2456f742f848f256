"""Joining many devices' LLDP reports into cables."""

from collections import defaultdict
from collections.abc import Callable, Sequence

from dropvote.errors import UserError
from dropvote.topology.files import checked_name
from dropvote.topology.importers.draft import Draft, End, cable_end
from dropvote.topology.importers.lldp.chassis import Devices
from dropvote.topology.importers.lldp.reports import Chassis, Neighbour, Report
from dropvote.topology.importers.ports import in_port_order, port_key
from dropvote.topology.names import Spellings


def add_reports(reports: Sequence[Report], draft: Draft) -> None:
    """Add the devices and cables. A cable that both of its ends report is added once."""
    devices = Devices(reports, draft.note)
    announced = {devices.name(far.chassis) for report in reports for far in report.neighbours}
    known = Spellings([*draft.addresses, *announced] if reports else ())
    sightings: dict[tuple[str, str], list[Neighbour]] = defaultdict(list)
    for report, local in zip(reports, devices.makers, strict=True):
        for far in report.neighbours:
            sightings[local, devices.name(far.chassis)].append(far)

    # Neighbours may spell a port differently. Its own device's spelling stands.
    own_spelling: dict[int, str] = {}
    for (local, other), here in sightings.items():
        if local < other:
            for one, mirror in _mirrored(here, sightings.get((other, local), [])):
                own_spelling[id(one)], own_spelling[id(mirror)] = mirror.local_port, one.local_port

    for report, local in zip(reports, devices.makers, strict=True):
        draft.source = report.source
        if not report.local and not known.of(local):
            draft.note(f'{report.source} does not name its own device, so it is called "{local}".')
        try:
            _add_chassis(local, report.local or Chassis(local), draft)
            for far in report.neighbours:
                name = devices.name(far.chassis)
                _add_chassis(name, far.chassis, draft)
                port = own_spelling.get(id(far), far.port)
                draft.add_cable(cable_end(local, far.local_port), cable_end(name, port))
        except ValueError as error:
            raise UserError(f"{report.source}: {error}.") from None


def _mirrored(here: list[Neighbour], there: list[Neighbour]) -> list[tuple[Neighbour, Neighbour]]:
    """Pair what two devices see of each other, by the surest sign first."""
    pairs: list[tuple[Neighbour, Neighbour]] = []
    signs: list[tuple[Callable[[Neighbour], object], Callable[[Neighbour], object]]] = [
        (_both_ports, lambda far: _both_ports(far)[::-1]),
        (_far_name, _near_name),
        (_near_name, _far_name),
    ]
    for of_here, of_there in signs:
        waiting = {of_there(far): far for far in there if of_there(far)}
        found = [(far, waiting.pop(of_here(far))) for far in here if of_here(far) in waiting]
        paired = {id(far) for pair in found for far in pair}
        here, there = ([far for far in side if id(far) not in paired] for side in (here, there))
        pairs += found
    # SONiC announces aliases, which run in the same order as its ports.
    here = sorted((far for far in here if far.is_alias), key=lambda far: in_port_order(far.port))
    there = sorted(there, key=lambda far: in_port_order(far.local_port))
    return [*pairs, *zip(here, (far for far in there if far.is_alias), strict=False)]


def _both_ports(far: Neighbour) -> tuple[str | None, str | None]:
    return port_key(far.local_port), port_key(far.port)


def _near_name(far: Neighbour) -> str | None:
    return port_key(far.local_port)


def _far_name(far: Neighbour) -> str | None:
    """Beside an alias, the description may have the port's real name."""
    return port_key(far.description if far.is_alias else far.port)


def _add_chassis(name: str, chassis: Chassis, draft: Draft) -> None:
    draft.add_device(checked_name(name, "a chassis"))
    if chassis.id:
        draft.chassis.setdefault(name, chassis.id.casefold())
    if chassis.role:
        draft.hints[name] = chassis.role  # a host with containers also says it is a router
    for address in chassis.addresses:
        draft.add_address(End(name), address)

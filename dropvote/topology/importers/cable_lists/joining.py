"""From the rows of cable lists to cables: each once, between devices that are told apart."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import product

from dropvote.errors import UserError
from dropvote.topology.files import interface_address
from dropvote.topology.importers.cable_lists.panels import FRONT, REAR, PanelPorts, Panels
from dropvote.topology.importers.cable_lists.rows import ListedDevice, Side, Table
from dropvote.topology.importers.draft import Draft, End, cable_end, check_cable_count
from dropvote.topology.importers.ports import mac_address, port_key
from dropvote.topology.importers.roles import role_in_words
from dropvote.topology.names import Spellings, qualifier, some_of

_Pair = tuple[End, End]


def add_tables(tables: Sequence[Table], draft: Draft) -> None:
    """Add the cables to the draft. Raises UserError."""
    for table in tables:
        if table.lists_neighbours:
            _use_own_spellings(table)
    sides = (side for table in tables for _, *both in table.cables for side in both)
    names = _tell_apart(list(dict.fromkeys(d for side in sides for d in side.devices)), draft)
    for table in tables:
        draft.source = table.source
        for note in table.notes:
            draft.note(note)
        _add_table(table, names, draft)


def _use_own_spellings(table: Table) -> None:
    """Call a peer what its own rows call it. LLDP often adds a domain."""
    own = Spellings({near.devices[0].name for _, near, _ in table.cables})
    for _, _, far in table.cables:
        if len(found := own.of(far.devices[0].name)) == 1:
            far.devices[0] = far.devices[0]._replace(name=found[0])


def _add_table(table: Table, names: dict[ListedDevice, str], draft: Draft) -> None:
    panels = Panels()
    sides = (side for _, *both in table.cables for side in both if not table.has_types)
    ports = PanelPorts((names[device], side.kind) for side in sides for device in side.devices)
    rows: list[list[_Pair]] = []
    count = len(draft.cables)
    for place, *both in table.cables:
        try:
            near, far = (_ends(side, names) for side in both)
            check_cable_count(count := count + len(near) * len(far))
            kinds = [ports.kind(e[0], side.kind) for e, side in zip((near, far), both, strict=True)]
            if FRONT in kinds or REAR in kinds:
                in_step = far[1:] and near[1:]
                for a, b in zip(near, far, strict=False) if in_step else product(near, far):
                    panels.add_cable(a, kinds[0], b, kinds[1])
                continue
            rows.append(_pairs(near, far))
            for ends, side in zip((near, far), both, strict=True):
                _add_facts(ends, side, draft)
        except ValueError as error:
            raise UserError(f"{place}: {error}.") from None
        if any(len(side.ports) > 1 for side in both) and not all(
            end.port for pair in rows[-1] for end in pair
        ):
            draft.note(f"{place}: left out some ports, since the row does not say which go where.")
    rows = _once_each(rows)
    for pairs in rows:
        for a, b in pairs:
            draft.add_cable(a, b)
    panels.join(table.source, draft)
    uses = Counter(end for pairs in rows for end in dict.fromkeys(e for p in pairs for e in p))
    if twice := [f"{end.device} {end.port}" for end, n in uses.items() if n > 1 and end.port]:
        draft.note(
            f"{table.source}: these ports are in more than one row: {some_of(twice)}. "
            "If two devices have one name, add the columns Site A and Site B."
        )


def _ends(side: Side, names: dict[ListedDevice, str]) -> list[End]:
    if len(side.devices) == 1:
        return [cable_end(names[side.devices[0]], port) for port in side.ports]
    # Several devices come in no particular order, so a port is known only if all have its name.
    port = side.ports[0] if len(set(side.ports)) == 1 else None
    return [cable_end(names[device], port) for device in side.devices]


def _pairs(near: list[End], far: list[End]) -> list[_Pair]:
    """Pair the ends of one row. Where two devices have several ports each, they go in order."""
    if len(near) == 1 or len(far) == 1 or len({end.device for end in near + far}) > 2:
        return list(product(near, far))
    if len(near) == len(far):
        return list(zip(near, far, strict=True))
    if len(near) > len(far):
        return [(end, End(far[0].device)) for end in near]
    return [(End(near[0].device), end) for end in far]


def _add_facts(ends: list[End], side: Side, draft: Draft) -> None:
    for end in ends:
        draft.add_device(end.device)
        if side.role and (role := role_in_words(side.role)):
            draft.roles[end.device] = role
    if side.address and len(ends) == 1:
        try:
            draft.add_address(ends[0], interface_address(side.address))
        except ValueError:
            draft.note(f'{draft.source}: left out "{side.address}", which is not an IP address.')


def _once_each(rows: list[list[_Pair]]) -> list[list[_Pair]]:
    """Merge the rows that give one cable from each of its ends.

    A row may lack the far port, or know it only by its MAC address. The other row then names it.
    """
    kept: list[list[_Pair]] = []
    waiting: dict[tuple[str, str], list[int]] = defaultdict(list)  # rows with no mirror image yet
    for pairs in rows:
        a, b = pairs[0]
        others = waiting.get((b.device, a.device), []) if len(pairs) == 1 else []
        mirror = next((n for n in others if _are_mirrored(kept[n][0], pairs[0])), None)
        if mirror is not None:
            others.remove(mirror)
            first_a, first_b = kept[mirror][0]
            kept[mirror] = [(first_a if first_a.port else b, a if a.port else first_b)]
            continue
        if len(pairs) == 1:
            waiting[a.device, b.device].append(len(kept))
        kept.append(pairs)
    return kept


def _are_mirrored(one: _Pair, other: _Pair) -> bool:
    return all(
        not far.port or mac_address(far.port) or port_key(far.port) == port_key(near.port)
        for far, near in ((one[1], other[0]), (other[1], one[0]))
    )


def _tell_apart(devices: list[ListedDevice], draft: Draft) -> dict[ListedDevice, str]:
    """A name is unique only within a site. Namesakes take their site, or asset tag, as a domain."""
    names = {device: device.name for device in devices}
    for field in ("site", "tag"):
        values: dict[str, set[str]] = defaultdict(set)
        for device, name in names.items():
            values[name.casefold()].add(qualifier(getattr(device, field)))
        for device, name in names.items():
            if len(values[name.casefold()] - {""}) > 1 and getattr(device, field):
                names[device] = f"{name}.{qualifier(getattr(device, field))}"
    if renamed := sorted({name for device, name in names.items() if name != device.name}):
        draft.note(f"Told devices of one name apart by site or asset tag: {some_of(renamed)}.")
    return names

"""NetBox's cables as CSV, in the form that it imports and the forms that it exports."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import lru_cache
from itertools import product
from typing import NamedTuple

from dropvote.errors import UserError
from dropvote.topology.importers.draft import Draft, End, cable_end
from dropvote.topology.importers.panels import FRONT, REAR, PanelPorts, Panels
from dropvote.topology.importers.ports import split_remark
from dropvote.topology.importers.tables import best_header, find_header, read_rows
from dropvote.topology.names import qualifier, some_of

_COLUMNS = {
    "a": ("side_a_device", "Device A", "Side A", "termination_a_device", "a_device"),
    "b": ("side_b_device", "Device B", "Side B", "termination_b_device", "b_device"),
    "a_port": ("side_a_name", "Termination A", "Interface A", "Port A", "a_port"),
    "b_port": ("side_b_name", "Termination B", "Interface B", "Port B", "b_port"),
    "a_type": ("side_a_type", "termination_a_type"),
    "b_type": ("side_b_type", "termination_b_type"),
    "a_site": ("side_a_site", "Site A"),
    "b_site": ("side_b_site", "Site B"),
    "status": ("status",),
}
_INTERFACE = "interface"
# An export does not say what a termination is, so its name has to.
_KINDS = {
    "consoleport": re.compile(r"(console|con|serial|tty)[\W_]*(port)?[\W_]*\d*", re.IGNORECASE),
    "powerport": re.compile(r"(psu?|power|outlet|pem)\b.*|(psu?|power)\d+", re.IGNORECASE),
    FRONT: re.compile(r"front.*|.*\bfront\b.*", re.IGNORECASE),
    REAR: re.compile(r"rear.*|.*\brear\b.*", re.IGNORECASE),
}
_NOT_NETWORK = ("console", "power", "circuit")
_COMMA = re.compile(r",(?![^(]{0,100}\))")  # but not one inside an asset tag


class _Device(NamedTuple):
    name: str
    site: str
    tag: str


class _Side(NamedTuple):
    devices: list[_Device]  # several at the far end of a breakout cable
    port: str
    kind: str


class Table(NamedTuple):
    source: str
    cables: list[tuple[str, _Side, _Side]]  # each with its place in the file
    has_types: bool
    notes: list[str]


def recognises(text: str) -> bool:
    return not text.lstrip().startswith("{") and len(best_header(text, _COLUMNS).places) > 1


def read_table(text: str, source: str) -> Table:
    """Read the cables that belong to the network. Raises UserError."""
    remedy = "In NetBox, export All Data from the list of cables."
    header = find_header(text, source, _COLUMNS, ("a", "b"), remedy)
    is_export = "terminationa" in header.titles
    table = Table(source, [], "a_type" in header.places, [])
    left_out: Counter[str] = Counter()
    for place, row in read_rows(text, source, header):
        a, b = _side(row, "a", is_export), _side(row, "b", is_export)
        kinds = a.kind, b.kind
        if row.get("status", "").lower() == "planned":
            left_out["planned"] += 1
        elif other := next((w for w in _NOT_NETWORK for kind in kinds if kind.startswith(w)), None):
            left_out[other] += 1
        elif is_export and (row["a"] in ("", "—")) != (row["b"] in ("", "—")):
            table.notes.append(f"{place}: left out a cable with a device at one end only.")
        elif not (row["a"] and row["b"]):
            raise UserError(f"{place}: side {'B' if row['a'] else 'A'} has no device.")
        else:
            table.cables.append((place, a, b))
    if left_out:
        counts = ", ".join(f"{count} {kind}" for kind, count in left_out.items())
        table.notes.append(f"{source}: left out cables that carry no flows: {counts}.")
    return table


def _side(row: dict[str, str], side: str, is_export: bool) -> _Side:
    port, site = row.get(f"{side}_port", ""), row.get(f"{side}_site", "").strip("—")
    devices = [_Device(row[side], site, "")]
    if is_export:
        # The far ends of a breakout cable are joined with commas, in no particular order.
        names = [split_remark(name.strip()) for name in _COMMA.split(row[side])]
        site = "" if len(names) > 1 and "," in site else site
        devices = [_Device(name, site, tag) for name, tag in names]
        port = split_remark(port)[0]
    return _Side(devices, port if len(devices) == 1 else "", _kind(row.get(f"{side}_type"), port))


@lru_cache(1 << 16)
def _kind(stated: str | None, port: str) -> str:
    if stated:
        return re.sub(r"^.*[.|>]|[\W_]", "", stated.lower())
    return next((kind for kind, name in _KINDS.items() if name.fullmatch(port)), _INTERFACE)


def add_tables(tables: Sequence[Table], draft: Draft) -> None:
    """Add the cables to the draft. Raises UserError."""
    sides = (side for table in tables for _, *both in table.cables for side in both)
    names = _tell_apart(list(dict.fromkeys(d for side in sides for d in side.devices)), draft)
    for table in tables:
        draft.source = table.source
        for note in table.notes:
            draft.note(note)
        _add_table(table, names, draft)


def _add_table(table: Table, names: dict[_Device, str], draft: Draft) -> None:
    panels = Panels()
    sides = (side for _, *both in table.cables for side in both if not table.has_types)
    ports = PanelPorts((names[device], side.kind) for side in sides for device in side.devices)
    ends: Counter[End] = Counter()
    for place, *both in table.cables:
        try:
            near, far = ([cable_end(names[d], side.port) for d in side.devices] for side in both)
            kinds = [ports.kind(e[0], side.kind) for e, side in zip((near, far), both, strict=True)]
            if FRONT in kinds or REAR in kinds:
                for a, b in (
                    zip(near, far, strict=False) if far[1:] and near[1:] else product(near, far)
                ):
                    panels.add_cable(a, kinds[0], b, kinds[1])
            else:
                draft.add_cables(near, far)
                ends.update(near + far)
        except ValueError as error:
            raise UserError(f"{place}: {error}.") from None
    panels.join(table.source, draft)
    if twice := [
        f"{end.device} {end.port}" for end, count in ends.items() if count > 1 and end.port
    ]:
        draft.note(
            f"{table.source}: these ports are in more than one row: {some_of(twice)}. "
            "If two devices have one name, add the columns Site A and Site B."
        )


def _tell_apart(devices: list[_Device], draft: Draft) -> dict[_Device, str]:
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

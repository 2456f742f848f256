"""The rows of a cable list, as the devices and ports at the two ends of each cable."""

import re
from collections import Counter
from collections.abc import Iterable
from functools import lru_cache
from typing import Any, NamedTuple

from dropvote.errors import UserError
from dropvote.topology.importers.cable_lists import titles
from dropvote.topology.importers.cable_lists.panels import FRONT, REAR
from dropvote.topology.importers.ports import split_remark
from dropvote.topology.importers.tables import Header, best_header, read_rows, records_as_rows
from dropvote.topology.names import some_of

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
_NOTHING = {"", "-", "—", "n/a", "none", "null", "nan"}
_FALSE = {"false", "no", "0"}
# The stems of NetBox's words for a status, in the languages of titles.py.
_PLANNED = re.compile(r"pl[aá]n|geplan|pianific|zaplan|заплан|計画|已?[计规]划")
_IN_USE = re.compile(
    r"$|up$|active|con+e[cs]|verb[uo]nden|tilslut|połącz|připoj|bağl|подключ|підключ|接続|已连接"
    r"|decommissioning"
)


class ListedDevice(NamedTuple):
    name: str
    site: str
    tag: str


class Side(NamedTuple):
    devices: list[ListedDevice]  # several at the far end of a breakout cable
    ports: list[str]  # likewise. There is at least one, which is empty if the row does not say
    kind: str
    role: str  # in the words of the list
    address: str


class Table(NamedTuple):
    source: str
    cables: list[tuple[str, Side, Side]]  # each with its place in the file
    has_types: bool
    lists_neighbours: bool
    notes: list[str]


def read_table(text: str, source: str) -> Table:
    """Read the cables of a CSV that belong to the network. Raises UserError."""
    header = best_header(text, titles.COLUMNS)
    titles.check_header(header, f"{source}, line {header.line}")
    return _table(source, header, read_rows(text, source, header))


def read_records(records: list[dict[str, Any]], source: str) -> Table:
    """Read a table that was saved as JSON, with an object for each row. Raises UserError."""
    header, rows = records_as_rows(records, source, titles.COLUMNS)
    titles.check_header(header, source)
    return _table(source, header, rows)


def _table(source: str, header: Header, rows: Iterable[tuple[str, dict[str, str]]]) -> Table:
    is_export, sees = titles.is_netbox_export(header), titles.lists_neighbours(header)
    table = Table(source, [], "a_type" in header.places, sees, [])
    left_out: Counter[str] = Counter()
    statuses: dict[str, None] = {}
    for place, row in rows:
        a, b = _side(row, "a", is_export), _side(row, "b", is_export)
        missing = [side for side in "ab" if row[side].lower() in _NOTHING]
        if reason := _carries_no_flows(row, a, b):
            left_out[reason] += 1
        elif missing == ["b"] and sees:
            left_out["with no peer"] += 1
        elif len(missing) == 1 and is_export:
            table.notes.append(f"{place}: left out a cable with a device at one end only.")
        elif missing:
            raise UserError(f"{place}: side {missing[0].upper()} has no device.")
        else:
            table.cables.append((place, a, b))
            if not _IN_USE.match(row.get("status", "").lower()):
                statuses[row["status"]] = None
    if left_out:
        counts = ", ".join(f"{count} {kind}" for kind, count in left_out.items())
        table.notes.append(f"{source}: left out cables that carry no flows: {counts}.")
    if statuses:
        table.notes.append(
            f"{source}: kept the cables whose status is {some_of(list(statuses))}. "
            "Take out the rows of those that are not in use."
        )
    if "namespace" in header.places:
        _find_namespaces(table)
    return table


def _carries_no_flows(row: dict[str, str], a: Side, b: Side) -> str | None:
    """Give the reason, if there is one."""
    if _PLANNED.match(row.get("status", "").lower()):
        return "planned"
    if row.get("enabled", "").lower() in _FALSE:
        return "not enabled"
    return next((w for w in _NOT_NETWORK for side in (a, b) if side.kind.startswith(w)), None)


def _side(row: dict[str, str], side: str, is_export: bool) -> Side:
    def cell(field: str) -> str:
        value = row.get(field, "")
        return "" if value.lower() in _NOTHING else value

    site = cell(f"{side}_site") or cell("namespace")
    devices, ports = [ListedDevice(row[side], site, "")], _joined(cell(f"{side}_port"))
    if is_export:
        names = list(dict.fromkeys(map(split_remark, _joined(row[side]))))
        site = "" if len(names) > 1 and "," in site else site
        devices = [ListedDevice(name, site, tag) for name, tag in names]
        ports = [split_remark(port)[0] for port in ports]
    kind = _kind(row.get(f"{side}_type"), ports[0])
    return Side(devices, ports, kind, cell(f"{side}_role"), cell(f"{side}_address"))


def _joined(cell: str) -> list[str]:
    """Split the names that NetBox joins with commas where a cable has several at one end."""
    if "," not in cell:
        return [cell]
    return [name for part in _COMMA.split(cell) if (name := part.strip())] or [""]


@lru_cache(1 << 16)
def _kind(stated: str | None, port: str) -> str:
    if stated:
        return re.sub(r"^.*[.|>]|[\W_]", "", stated.lower())
    return next((kind for kind, name in _KINDS.items() if name.fullmatch(port)), _INTERFACE)


def _find_namespaces(table: Table) -> None:
    """SuzieQ gives the namespace of a row's own device only. Its peer may have rows in another."""
    homes: dict[str, set[str]] = {}
    for _, near, _ in table.cables:
        homes.setdefault(near.devices[0].name, set()).add(near.devices[0].site)
    for _, _, far in table.cables:
        if len(found := homes.get(far.devices[0].name, set())) == 1:
            far.devices[0] = far.devices[0]._replace(site=min(found))

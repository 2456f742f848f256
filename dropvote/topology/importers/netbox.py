"""NetBox's cables as CSV, in the form that it imports and the forms that it exports."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import product

from dropvote.errors import UserError
from dropvote.topology.importers.draft import Draft, End, cable_end
from dropvote.topology.importers.panels import FRONT, REAR, Panels
from dropvote.topology.importers.tables import best_header, find_header, read_rows

_COLUMNS = {
    "a": ("side_a_device", "Device A", "Side A", "termination_a_device", "a_device"),
    "b": ("side_b_device", "Device B", "Side B", "termination_b_device", "b_device"),
    "a_port": ("side_a_name", "Termination A", "Interface A", "Port A", "a_port"),
    "b_port": ("side_b_name", "Termination B", "Interface B", "Port B", "b_port"),
    "a_type": ("side_a_type", "termination_a_type"),
    "b_type": ("side_b_type", "termination_b_type"),
    "status": ("status",),
}
_INTERFACE = "interface"
# An export does not say what a termination is, so its name has to.
_KINDS = {
    "consoleport": re.compile(r"(console|con|serial|tty)[\W_]*(port)?[\W_]*\d*", re.IGNORECASE),
    "powerport": re.compile(r"(psu?|power|outlet|pem)\b.*|(psu?|power)\d+", re.IGNORECASE),
    FRONT: re.compile(r"front.*", re.IGNORECASE),
    REAR: re.compile(r"rear.*", re.IGNORECASE),
}
_NOT_NETWORK = ("console", "power", "circuit")


def recognises(text: str) -> bool:
    return not text.lstrip().startswith("{") and len(best_header(text, _COLUMNS).places) > 1


def read_cables(text: str, source: str, draft: Draft) -> None:
    """Add the network's cables to the draft. Raises UserError."""
    remedy = "In NetBox, export All Data from the list of cables."
    header = find_header(text, source, _COLUMNS, ("a", "b"), remedy)
    is_export = "terminationa" in header.titles
    panels = Panels()
    left_out: Counter[str] = Counter()
    for place, row in read_rows(text, source, header):
        kinds = [_kind(row, side) for side in "ab"]
        if row.get("status", "").lower() == "planned":
            left_out["planned"] += 1
        elif other := next((w for w in _NOT_NETWORK for kind in kinds if kind.startswith(w)), None):
            left_out[other] += 1
        elif is_export and (row["a"] in ("", "—")) != (row["b"] in ("", "—")):
            draft.note(f"{place}: left out a cable with a device at one end only.")
        else:
            try:
                for a, b in product(_ends(row, "a", is_export), _ends(row, "b", is_export)):
                    if FRONT in kinds or REAR in kinds:
                        panels.add_cable(a, kinds[0], b, kinds[1])
                    else:
                        draft.add_cable(a, b)
            except ValueError as error:
                raise UserError(f"{place}: {error}.") from None
    panels.join(source, draft)
    if left_out:
        counts = ", ".join(f"{count} {kind}" for kind, count in left_out.items())
        draft.note(f"{source}: left out cables that carry no flows: {counts}.")


def _kind(row: dict[str, str], side: str) -> str:
    if stated := row.get(f"{side}_type"):
        return re.sub(r"^.*[.|>]|[\W_]", "", stated.lower())
    port = row.get(f"{side}_port", "")
    return next((kind for kind, name in _KINDS.items() if name.fullmatch(port)), _INTERFACE)


def _ends(row: dict[str, str], side: str, is_export: bool) -> Iterator[End]:
    if not row[side]:
        raise ValueError(f"side {side.upper()} has no device")
    # The export joins the far ends of a breakout cable with commas, in no particular order.
    devices = row[side].split(",") if is_export else [row[side]]
    for device in devices:
        yield cable_end(device, row.get(f"{side}_port") if len(devices) == 1 else None)

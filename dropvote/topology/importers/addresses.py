"""A CSV of device, port and address: written by hand, or NetBox's export of IP addresses."""

from dropvote.errors import UserError
from dropvote.topology.files import interface_address, unknown_device
from dropvote.topology.importers.draft import Draft, End
from dropvote.topology.importers.ports import split_remark
from dropvote.topology.importers.tables import find_header, read_rows
from dropvote.topology.names import Spellings, qualifier, some_of

_COLUMNS = {
    "device": ("device", "Parent", "Device/VM", "device name", "hostname", "host", "node", "name"),
    "port": ("port", "Interface", "interface name", "ifname"),
    "address": ("address", "IP Address", "ip"),
}
# A whole inventory has addresses of virtual machines and of devices outside the fabric too.
_INVENTORY_TITLES = {"parent", "devicevm", "virtualmachine", "vrf", "tenant", "assigned"}


def read_addresses(text: str, source: str, draft: Draft) -> None:
    """Give the draft's devices their addresses. Raises UserError."""
    remedy = "Name the columns device, port and address, or export All Data from NetBox in English."
    header = find_header(text, source, _COLUMNS, ("device", "address"), remedy)
    is_inventory = not _INVENTORY_TITLES.isdisjoint(header.titles)
    unknown: dict[str, str] = {}
    ambiguous: dict[str, None] = {}
    spellings = Spellings(draft.addresses)
    unassigned = 0
    for place, row in read_rows(text, source, header):
        device = row["device"]
        found = [device] if device in draft.addresses else _other_spellings(device, spellings)
        if len(found) == 1:
            try:
                address = interface_address(row["address"])
            except ValueError as error:
                raise UserError(f"{place}: {error}.") from None
            draft.add_address(End(found[0], row.get("port") or None), address)
        elif device in ("", "—"):
            unassigned += 1
        elif found and is_inventory:
            ambiguous[device] = None
        elif found:
            raise UserError(f'{place}: "{device}" may be any of {some_of(found)}. Say which.')
        elif is_inventory:
            unknown.setdefault(device, place)
        else:
            raise UserError(f"{place}: {unknown_device(device, list(draft.addresses))}")
    if unassigned:
        draft.note(f"{source}: left out the rows that name no device ({unassigned}).")
    if ambiguous:
        draft.note(
            f"{source}: left out the addresses of {some_of(list(ambiguous))}, "
            "since several devices have each of those names."
        )
    if unknown:
        first, place = next(iter(unknown.items()))
        draft.note(
            f"{place}: {unknown_device(first, list(draft.addresses))} "
            f"Left out the addresses of {some_of(list(unknown))}."
        )


def _other_spellings(device: str, spellings: Spellings) -> list[str]:
    name, tag = split_remark(device)
    found = spellings.of(device) or spellings.of(name)
    tagged = [each for each in found if tag and each.endswith(f".{qualifier(tag)}")]
    return tagged or found

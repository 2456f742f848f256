"""Other tools' descriptions of a fabric, merged into one topology."""

from collections.abc import Callable, Sequence
from pathlib import PurePath

from dropvote.errors import UserError
from dropvote.textfiles import read_text
from dropvote.topology.documents import parse_document
from dropvote.topology.files import topology_from_json
from dropvote.topology.graph import HOST, SWITCH, Topology
from dropvote.topology.importers import containerlab, dot, lldp, netbox
from dropvote.topology.importers.addresses import read_addresses
from dropvote.topology.importers.draft import Draft
from dropvote.topology.importers.neighbours import add_reports
from dropvote.topology.importers.roles import assign_roles, override_roles
from dropvote.topology.management import without_management
from dropvote.topology.names import some_of


def import_topology(
    files: Sequence[str],
    address_files: Sequence[str] = (),
    *,
    hosts: Sequence[str] = (),
    switches: Sequence[str] = (),
    keep_management: bool = False,
    note: Callable[[str], None],
) -> Topology:
    """Merge files of any known format. Raises UserError.

    `hosts` and `switches` are patterns that settle roles. `note` is told of every guess and of
    everything left out.
    """
    draft = Draft(note)
    reports = [report for file in files if (report := _read(file, draft))]
    add_reports(reports, draft)
    if not draft.cables:
        raise UserError(f"{some_of(files)}: found no cable between two devices.")
    for file in address_files:
        read_addresses(read_text(file), file, draft)
    override_roles(draft, hosts, HOST)
    override_roles(draft, switches, SWITCH)
    if loops := draft.remove_loops():
        note(f"Left out the cables from a device to itself: {some_of(loops)}.")

    roles, guessed = assign_roles(draft)
    topology = draft.topology(roles)
    if not keep_management:
        fabric = without_management(topology, draft.management)
        if cables := len(topology.cables) - len(fabric.cables):
            gone = [name for name in topology.devices if name not in fabric.devices]
            note(
                f"Left out the management network: {cables} of {len(topology.cables)} cables"
                f"{' and ' + some_of(gone) if gone else ''}. --keep-management keeps it."
            )
            # A cable to the management network made a host look better connected than it is.
            draft.keep_only(fabric)
            roles, guessed = assign_roles(draft)
            topology = draft.topology(roles)
    for role, label, flag in ((HOST, "hosts", "--switches"), (SWITCH, "switches", "--hosts")):
        if names := [name for name in guessed if roles[name] == role]:
            note(f"Guessed that these are {label}: {some_of(names)}. {flag} corrects that.")
    return topology


def _read(file: str, draft: Draft) -> lldp.Report | None:
    """Add a file to the draft, by its content. LLDP waits until every device has been named."""
    text = read_text(file)
    if not text.strip():
        raise UserError(f"{file}: the file is empty.")
    suffixes = {suffix.lower() for suffix in PurePath(file).suffixes}
    if lldp.recognises(text):
        return lldp.read_report(text, file)
    if dot.recognises(text) or suffixes & {".dot", ".gv"}:
        dot.read_dot(text, file, draft)
    elif netbox.recognises(text) or suffixes & {".csv", ".tsv"}:
        netbox.read_cables(text, file, draft)
    else:
        data = parse_document(text, file)
        if isinstance(data, dict) and "topology" in data:
            containerlab.read_lab(data["topology"], text, file, draft)
        elif isinstance(data, dict) and "devices" in data:
            draft.add_topology(topology_from_json(data, file, text))
        else:
            raise UserError(
                f"{file}: this is not containerlab YAML, PTM DOT, a NetBox cable CSV, the output "
                "of `lldpctl -f json` or a dropvote topology."
            )
    return None

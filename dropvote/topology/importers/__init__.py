"""Other tools' descriptions of a fabric, merged into one topology."""

import re
from collections.abc import Callable, Sequence
from pathlib import PurePath

from dropvote.errors import UserError
from dropvote.textfiles import read_text, within_memory
from dropvote.topology.documents import parse_document
from dropvote.topology.files import topology_from_json
from dropvote.topology.graph import HOST, SWITCH, Topology
from dropvote.topology.importers import (
    batfish,
    cable_lists,
    containerlab,
    dot,
    dot_syntax,
    lldp,
    sonic,
)
from dropvote.topology.importers.addresses import read_addresses
from dropvote.topology.importers.draft import Draft
from dropvote.topology.importers.mistakes import refuse_other_output, refuse_template
from dropvote.topology.importers.roles import assign_roles, override_roles
from dropvote.topology.importers.spellings import merge_spellings
from dropvote.topology.management import without_management
from dropvote.topology.names import some_of

_Waiting = lldp.Report | cable_lists.Table | sonic.Config | None
_FENCE = re.compile(r"^```\w*$", re.MULTILINE)  # around text that was copied from a wiki or a chat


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
    with within_memory(some_of([*files, *address_files])):
        draft = _gather(files, address_files, note)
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


def _gather(
    files: Sequence[str], address_files: Sequence[str], note: Callable[[str], None]
) -> Draft:
    draft = Draft(note)
    # Some files make sense only together: two devices may have one name, or one port two.
    waiting = [_read(file, draft) for file in files]
    cable_lists.add_tables([each for each in waiting if isinstance(each, cable_lists.Table)], draft)
    sonic.add_configs([each for each in waiting if isinstance(each, sonic.Config)], draft)
    lldp.add_reports([each for each in waiting if isinstance(each, lldp.Report)], draft)
    if not draft.cables:
        raise UserError(f"{some_of(files)}: found no cable between two devices.")
    merge_spellings(draft)
    draft.merge_cables()
    for file in address_files:
        read_addresses(read_text(file), file, draft)
    return draft


def _read(file: str, draft: Draft) -> _Waiting:
    """Read a file by its content, and add it to the draft or give it back."""
    text = read_text(file)
    if "```" in text:
        text = _FENCE.sub("", text)
    if not text or text.isspace():
        raise UserError(f"{file}: the file is empty.")
    draft.source = file
    suffixes = {suffix.lower() for suffix in PurePath(file).suffixes}
    if report := lldp.read_report(text, file):
        return report
    refuse_other_output(text, file)
    try:
        if dot_syntax.recognises(text) or suffixes & {".dot", ".gv"}:
            dot.read_dot(text, file, draft)
        elif cable_lists.recognises(text) or suffixes & {".csv", ".tsv"}:
            return cable_lists.read_table(text, file)
        else:
            return _read_document(text, file, draft)
    except UserError as error:
        refuse_template(text, file, error)
        raise
    return None


def _read_document(text: str, file: str, draft: Draft) -> _Waiting:
    data = parse_document(text, file)
    keys = data if isinstance(data, dict) else {}
    if "topology" in keys:
        containerlab.read_lab(data["topology"], text, file, draft)
    elif "devices" in keys:
        draft.add_topology(topology_from_json(data, file, text))
    elif "edges" in keys:
        batfish.read_edges(data["edges"], text, file, draft)
    elif sonic.recognises(data):
        return sonic.read_config(data, file, draft)
    elif data and isinstance(data, list) and all(isinstance(row, dict) for row in data):
        return cable_lists.read_records(data, file)
    else:
        raise UserError(
            f"{file}: this is not containerlab YAML, DOT, a list of cables, the LLDP output of "
            "lldpd, EOS or Junos, SONiC's config_db.json, Batfish's layer-1 file "
            "or a dropvote topology."
        )
    return None

"""What to do about an incident: where to look, and how to work on it without paging anyone."""

import shlex
from collections.abc import Iterator

from dropvote.faults import Fault, Subject
from dropvote.incidents.causes import BLACK_HOLE, LOSS, title_of
from dropvote.incidents.places import devices_of
from sinks.records import Json
from sinks.web.runbook import section_for

CHECKED_CANDIDATES = 4


def checks(fault: Fault) -> list[Json]:
    """Give the runbook's steps for its cause. A lossy link's are told apart by their port."""
    subjects = fault.subjects[:CHECKED_CANDIDATES]
    if fault.cause in (LOSS, BLACK_HOLE) and all(subject.links for subject in subjects):
        found = [check for subject in subjects for check in _at_each_end(subject, fault.cause)]
    else:
        ends = (" and ".join(_ends(s)) if s.links else str(s) for s in subjects)
        where = ", or ".join(ends) if fault.subject.links else title_of(fault)
        found = [(where, step) for step in section_for(fault).steps]
    return [{"where": where, "what": what} for where, what in found]


def _ends(link: Subject) -> tuple[str, str]:
    def at(device: str, port: str | None, facing: str) -> str:
        if not port:
            return f"{device}, the port facing {facing}"
        return f"{device} {port.replace(',', ', ')}" + " (each cable)" * ("," in port)

    source, target = link.links[0]
    return at(source, link.source_port, target), at(target, link.target_port, source)


def _at_each_end(link: Subject, cause: str) -> Iterator[tuple[str, str]]:
    sender, receiver = _ends(link)
    if link.both_ways:
        sender = receiver = f"{sender} and {receiver}"
    if cause == BLACK_HOLE:
        yield sender, "Whether it is still an ECMP or LAG member, its next hop, ACLs and the MTU."
        yield receiver, "Whether packets arrive at all, input discards, ACLs and the routes onward."
    else:
        yield receiver, "CRC, FEC and symbol errors, and receive power: a bad optic or fibre."
        yield sender, "Transmit power and output errors. Output discards mean a full queue instead."


def maintenance_commands(fault: Fault, incident_id: str, fabric: str | None) -> list[str]:
    """A name with a control character gets none: no quoting makes it safe to paste."""
    options = ["--for", "2h", "--reason", f"incident {incident_id}"]
    options += ["--fabric", fabric] if fabric else []

    def command(place: tuple[str, ...]) -> str:
        like_an_option = any(name.startswith("-") for name in place)
        words = [*options, "--", *place] if like_an_option else [*place, *options]
        return shlex.join(["dropvote", "maintenance", "start", *words])

    places = map(devices_of, fault.subjects[:CHECKED_CANDIDATES])
    return [command(place) for place in places if place and "".join(place).isprintable()]

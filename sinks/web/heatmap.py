"""One ranking laid over the fabric, ready for the page to draw. Its size is bounded."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import count

from dropvote.faults import Fault, Kind
from dropvote.incidents import OPEN, Incident, faults_in, suspected_in
from dropvote.incidents.causes import CONGESTION, is_the_network
from dropvote.incidents.places import links_of, members_of
from dropvote.incidents.shapes import fault_to_json
from dropvote.topology import Link, Topology
from sinks.records import Json
from sinks.web.layout import FabricMap, Span, positions, rows_along

MAX_SUSPECTS = 200
MAX_LINKS = 300
LINKS_WITH_NO_TOPOLOGY = 24

_fabric = lru_cache(maxsize=1)(FabricMap)


def _incident_of(fault: Fault, ranking: Json, incidents: Sequence[Incident]) -> Incident | None:
    """Give the incident that the fault was then a part of, though it may since have ended."""
    members = members_of(fault)
    during = [
        incident
        for incident in incidents
        if incident.start < ranking["epoch_end"]
        and (incident.status == OPEN or incident.last_blamed > ranking["epoch_start"])
    ]
    here = (incident for incident in during if members & incident.members)
    earlier = (i for i in during if not members.isdisjoint(i.earlier_candidates))
    return next(here, None) or next(earlier, None)


def _row(fault: Fault, incident: Incident | None, number: int | None = None) -> Json:
    return {
        **fault_to_json(fault),
        "epochs": fault.epochs,
        "rtt": fault.rtt,
        "number": number,
        "incident": incident and incident.id,
        "maintenance": bool(incident and incident.maintenance),
    }


def _in_order_of_repair(
    faults: list[Fault], ranking: Json, incidents: Sequence[Incident]
) -> list[tuple[int, Fault, Incident | None]]:
    """Give a fault the number of its open incident. The others come after all of those."""
    still_open = (i.id for i in incidents if i.status == OPEN and i.is_the_network)
    numbers = {incident_id: n for n, incident_id in enumerate(still_open, 1)}
    others, found = count(len(numbers) + 1), []
    for fault in faults:
        incident = _incident_of(fault, ranking, incidents)
        found.append(
            (numbers.pop(incident.id if incident else "", 0) or next(others), fault, incident)
        )
    return sorted(found, key=lambda each: each[0])


def heat_map(
    ranking: Json,
    topology: Topology | None,
    incidents: Sequence[Incident] = (),
    opened: Span | None = None,
) -> Json:
    """Boxes are numbered through all rows. `incidents` are in order of repair."""
    faults = [fault for fault in faults_in(ranking) if fault.cause != CONGESTION]
    elsewhere = [fault for fault in faults if not is_the_network(fault)][:MAX_SUSPECTS]
    in_order = _in_order_of_repair(
        [*filter(is_the_network, faults)][:MAX_SUSPECTS], ranking, incidents
    )
    numbered = [(number, fault) for number, fault, _ in in_order]
    congested = {(e["from"], e["to"]): e for e in (ranking.get("congested") or [])[:MAX_SUSPECTS]}
    blamed_links = {link: n for n, s in numbered[::-1] for link in links_of(s)}
    blamed_switches = {str(s.subject): n for n, s in numbered if s.subject.kind is Kind.SWITCH}
    votes = {(entry["from"], entry["to"]): entry["votes"] for entry in ranking["links"][:MAX_LINKS]}
    blamed = sorted(blamed_links, key=blamed_links.__getitem__)
    links = list(dict.fromkeys([*blamed, *congested, *votes]))

    cables: list[Link] = []
    if topology is None:
        links = links[: min(len(blamed) + len(congested) + LINKS_WITH_NO_TOPOLOGY, MAX_LINKS)]
        rows = rows_along(links)
    else:
        fabric = _fabric(topology)
        ends = dict.fromkeys([*blamed_switches, *(end for link in links for end in link)])
        rows = fabric.rows(list(ends), (end for link in blamed_links for end in link), opened)
        cables = fabric.cables(rows)
    boxes = [
        (box, row, x)
        for row, centres in enumerate(positions(rows))
        for box, x in zip(rows[row].boxes, centres, strict=True)
    ]
    box_of = {name: number for number, (box, _, _) in enumerate(boxes) for name in box.devices}
    blamed_boxes = {box_of.get(name): n for name, n in reversed(blamed_switches.items())}

    # Of the links that fold into one line, the first is shown: the blamed, congested or most voted.
    lines: dict[tuple[int, int], Json] = {}
    for link in links:
        if link[0] in box_of and link[1] in box_of:
            line = {"from": link[0], "to": link[1], "votes": votes.get(link, 0)}
            line["congested"] = link in congested
            pair = box_of[link[0]], box_of[link[1]]
            lines.setdefault(pair, {**line, "boxes": pair, "suspect": blamed_links.get(link)})
    return {
        "ranking": ranking,
        "suspects": [_row(fault, incident, number) for number, fault, incident in in_order],
        "elsewhere": [_row(f, _incident_of(f, ranking, incidents)) for f in elsewhere],
        "suspected": [_row(fault, None) for fault in suspected_in(ranking)[:MAX_SUSPECTS]],
        "has_topology": topology is not None,
        "rows": [row.label for row in rows],
        "boxes": [
            {
                "label": box.label,
                "device": box.devices[0] if len(box.devices) == 1 else None,
                "span": [box.devices[0], box.devices[-1]],
                "size": len(box.devices),
                "row": row,
                "x": round(x, 4),
                "suspect": blamed_boxes.get(number),
            }
            for number, (box, row, x) in enumerate(boxes)
        ],
        "cables": sorted(
            {(box_of[a], box_of[b]) for a, b in cables if a in box_of and b in box_of}
        ),
        "lines": list(lines.values()),
    }

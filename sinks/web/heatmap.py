"""One ranking laid over the fabric, ready for the page to draw. Its size is bounded."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import count

from dropvote.faults import Fault, Kind
from dropvote.incidents.places import links_of, members_of
from dropvote.incidents.reading import blamed_in
from dropvote.incidents.shapes import fault_from_json, fault_to_json
from dropvote.topology import Link, Topology
from sinks.records import Json
from sinks.web.layout import FabricMap, Span, positions, rows_along

MAX_SUSPECTS = 200
MAX_LINKS = 300
LINKS_WITH_NO_TOPOLOGY = 24

_fabric = lru_cache(maxsize=1)(FabricMap)


def _in_order_of_repair(ranking: Json, incidents: Sequence[Json]) -> dict[int, Fault]:
    """Give a suspect the number of its open incident. The others come after all of those."""
    places = [
        members_of(fault_from_json(incident)) if incident["start"] < ranking["epoch_end"] else set()
        for incident in incidents
    ]
    numbered: dict[int, Fault] = {}
    others = count(len(incidents) + 1)
    for suspect in blamed_in(ranking)[:MAX_SUSPECTS]:
        members = members_of(suspect)
        own = (n for n, place in enumerate(places, 1) if place & members and n not in numbered)
        numbered[next(own, None) or next(others)] = suspect
    return dict(sorted(numbered.items()))


def _row(suspect: Fault, number: int, incidents: Sequence[Json]) -> Json:
    incident = (incidents[number - 1 :] or [{}])[0]
    return {
        **fault_to_json(suspect),
        "epochs": suspect.epochs,
        "rtt": suspect.rtt,
        "number": number,
        "incident": incident.get("id"),
        "maintenance": bool(incident.get("maintenance")),
    }


def heat_map(
    ranking: Json,
    topology: Topology | None,
    incidents: Sequence[Json] = (),
    opened: Span | None = None,
) -> Json:
    """Boxes are numbered through all rows. `incidents` are the open ones, in order of repair."""
    numbered = list(_in_order_of_repair(ranking, incidents).items())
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
        "suspects": [_row(suspect, number, incidents) for number, suspect in numbered],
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

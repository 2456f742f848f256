"""One ranking laid over the fabric, ready for the page to draw. Its size is bounded."""

from functools import lru_cache

from dropvote.topology import Link, Topology
from sinks.records import Json
from sinks.status.suspects import suspects_in
from sinks.web.layout import FabricMap, positions, rows_along

MAX_SUSPECTS = 200
MAX_LINKS = 300
LINKS_WITH_NO_TOPOLOGY = 24

_fabric = lru_cache(maxsize=1)(FabricMap)


def heat_map(ranking: Json, topology: Topology | None) -> Json:
    """Boxes are numbered through all rows, and suspects from 1."""
    suspects = suspects_in(ranking)[:MAX_SUSPECTS]
    numbered = list(enumerate(suspects, 1))
    blamed_links = {(link.source, link.target): n for n, s in numbered[::-1] for link in s.links}
    blamed_switches = {s.switch: n for n, s in numbered if s.switch is not None}
    votes = {(entry["from"], entry["to"]): entry["votes"] for entry in ranking["links"][:MAX_LINKS]}
    links = list(dict.fromkeys([*sorted(blamed_links, key=blamed_links.__getitem__), *votes]))

    cables: list[Link] = []
    if topology is None:
        links = links[: min(len(blamed_links) + LINKS_WITH_NO_TOPOLOGY, MAX_LINKS)]
        rows = rows_along(links)
    else:
        fabric = _fabric(topology)
        ends = dict.fromkeys([*blamed_switches, *(end for link in links for end in link)])
        rows = fabric.rows(list(ends), (end for link in blamed_links for end in link))
        cables = fabric.cables
    boxes = [
        (box, row, x)
        for row, centres in enumerate(positions(rows))
        for box, x in zip(rows[row].boxes, centres, strict=True)
    ]
    box_of = {name: number for number, (box, _, _) in enumerate(boxes) for name in box.devices}
    blamed_boxes = {box_of.get(name): n for name, n in reversed(blamed_switches.items())}

    # Of the links that fold into one line, the first is shown: a blamed one, or the most voted.
    lines: dict[tuple[int, int], Json] = {}
    for link in links:
        if link[0] in box_of and link[1] in box_of:
            line = {"from": link[0], "to": link[1], "votes": votes.get(link, 0)}
            pair = box_of[link[0]], box_of[link[1]]
            lines.setdefault(pair, {**line, "boxes": pair, "suspect": blamed_links.get(link)})
    return {
        "ranking": ranking,
        "suspects": [suspect.to_json() for suspect in suspects],
        "has_topology": topology is not None,
        "rows": [row.label for row in rows],
        "boxes": [
            {
                "label": box.label,
                "device": box.devices[0] if len(box.devices) == 1 else None,
                "row": row,
                "x": round(x, 4),
                "suspect": blamed_boxes.get(number),
            }
            for number, (box, row, x) in enumerate(boxes)
        ],
        "cables": sorted({(box_of[a], box_of[b]) for a, b in cables}),
        "lines": list(lines.values()),
    }

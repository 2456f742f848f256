"""Where the page puts each device: rows by tier, with whatever does not fit folded together."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from dropvote.topology import Link, Topology

MAX_ROW = 48
MAX_SINGLED_OUT = 20  # devices that keep a box of their own in a folded row
UNPLACED = -1  # the tier of a device that no host reaches, or that the topology lacks
POD_GAP = 1.0  # in boxes


class Box(NamedTuple):
    label: str
    devices: list[str]
    pod: int | None = None


class Row(NamedTuple):
    label: str
    boxes: list[Box]


def _natural(name: str) -> list[str]:
    """Sort tor2 before tor10."""
    return [part.zfill(20) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]


def _tier_name(tier: int) -> str:
    return {UNPLACED: "No tier", 0: "Hosts", 1: "ToR"}.get(tier, f"Tier {tier - 1}")


class FabricMap:
    """A topology's devices in drawing order. It is slow to make, and quick to ask."""

    def __init__(self, topology: Topology) -> None:
        self.topology = topology
        pods = topology.pods
        self._tiers: dict[int, list[str]] = defaultdict(list)
        self._racks: dict[tuple[str, ...], list[str]] = defaultdict(list)
        for name in sorted(topology.devices, key=lambda n: (pods.get(n, -1), _natural(n))):
            if topology.is_host(name):
                self._racks[topology.neighbours[name]].append(name)
            else:
                self._tiers[topology.tiers.get(name, UNPLACED)].append(name)
        # One host stands for its rack, since they are all cabled alike.
        switches = [name for names in self._tiers.values() for name in names]
        self.cables = [(hosts[0], tor) for tors, hosts in self._racks.items() for tor in tors]
        self.cables += [
            (name, other)
            for name in switches
            for other in topology.neighbours[name]
            if name < other and not topology.is_host(other)
        ]
        self._hosts_fit = sum(map(len, self._racks.values())) <= MAX_ROW
        if self._hosts_fit:
            self.cables = [(cable.a, cable.b) for cable in topology.cables]

    def rows(self, notable: Sequence[str], blamed: Iterable[str]) -> list[Row]:
        """Give the rows from the top. Folding spares the first of the `notable` devices."""
        tiers = dict(self._tiers)
        if unknown := sorted(set(blamed) - self.topology.devices.keys()):
            tiers[UNPLACED] = [*tiers.get(UNPLACED, ()), *unknown]
        rows = [
            Row(_tier_name(tier), self._switch_boxes(tiers[tier], notable))
            for tier in sorted(tiers, key=lambda tier: (tier != UNPLACED, -tier))
        ]
        if self._racks:
            label = "Hosts" if self._hosts_fit else "Racks"
            rows.append(Row(label, self._host_boxes(rows[-1].boxes if rows else [])))
        return rows

    def _switch_boxes(self, names: list[str], notable: Sequence[str]) -> list[Box]:
        pods = self.topology.pods
        if len(names) <= MAX_ROW:
            return [Box(name, [name], pods.get(name)) for name in names]
        in_row = set(names)
        singled_out = [name for name in notable if name in in_row][:MAX_SINGLED_OUT]
        pods_per_box = max(pods.values(), default=0) // (MAX_ROW - MAX_SINGLED_OUT) + 1
        boxes: dict[object, Box] = {}
        for name in names:
            pod = pods[name] // pods_per_box if name in pods else None
            key = name if name in singled_out else pod
            boxes.setdefault(key, Box(name, [], pod)).devices.append(name)
        return [_counted(box, "switches") for box in boxes.values()]

    def _host_boxes(self, above: list[Box]) -> list[Box]:
        """Put each rack under the boxes of its switches."""
        column = {name: number for number, box in enumerate(above) for name in box.devices}
        racks: dict[tuple[int, ...], list[str]] = defaultdict(list)
        for switches, hosts in self._racks.items():
            racks[tuple(sorted({column[s] for s in switches if s in column}))] += hosts
        boxes = []
        for columns, hosts in sorted(racks.items()):
            pod = above[columns[0]].pod if columns else None
            groups = [[host] for host in hosts] if self._hosts_fit else [hosts]
            boxes += [_counted(Box(group[0], group, pod), "hosts") for group in groups]
        return boxes


def _counted(box: Box, plural: str) -> Box:
    return box._replace(label=f"{len(box.devices):,} {plural}") if len(box.devices) > 1 else box


def rows_along(links: Sequence[Link]) -> list[Row]:
    """With no topology, put each link's far end one row below its near end."""
    steps: dict[str, list[tuple[str, int]]] = defaultdict(list)
    for source, target in links:
        steps[source].append((target, 1))
        steps[target].append((source, -1))
    level: dict[str, int] = {}
    rows: dict[int, list[Box]] = defaultdict(list)
    for first in steps:
        reached = [] if first in level else [first]
        level.setdefault(first, 0)
        for name in reached:
            rows[level[name]].append(Box(name, [name]))
            for other, step in steps[name]:
                if other not in level:
                    level[other] = level[name] + step
                    reached.append(other)
    return [Row("", rows[number]) for number in sorted(rows)]


def positions(rows: list[Row]) -> list[list[float]]:
    """Give each box's centre, from 0 to 1. A pod takes the same span in every row."""
    counts = [Counter(box.pod for box in row.boxes) for row in rows]
    widths: Counter[int | None] = Counter()
    for count in counts:
        if None not in count:
            widths |= count
    left, total = {}, 0.0
    for pod in sorted(widths, key=lambda pod: pod or 0):
        left[pod] = total
        total += widths[pod] + POD_GAP
    total -= POD_GAP
    centres = []
    for row, count in zip(rows, counts, strict=True):
        if None in count or total > 1.5 * MAX_ROW:
            centres.append([(n + 0.5) / len(row.boxes) for n in range(len(row.boxes))])
            continue
        placed: Counter[int | None] = Counter()
        centres.append([])
        for box in row.boxes:
            within = (placed[box.pod] + 0.5) / count[box.pod]
            centres[-1].append((left[box.pod] + within * widths[box.pod]) / total)
            placed[box.pod] += 1
    return centres

"""Where the page puts each device: rows by tier, with whatever does not fit folded together."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from dropvote.topology import Link, Topology

MAX_ROW = 48
MAX_SINGLED_OUT = 20  # devices that keep a box of their own in a folded row
UNPLACED = -1  # the tier of a device that no host reaches, or that the topology lacks
POD_GAP = 1.0  # in boxes

Span = tuple[str, str]  # the first and the last device of a folded box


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
        self._hosts = [host for hosts in self._racks.values() for host in hosts]
        self._trunks = [
            (name, other)
            for names in self._tiers.values()
            for name in names
            for other in topology.neighbours[name]
            if name < other and not topology.is_host(other)
        ]

    def rows(
        self, notable: Sequence[str], blamed: Iterable[str], opened: Span | None = None
    ) -> list[Row]:
        """Give the rows from the top. Folding spares the first of the `notable` devices.

        With a folded box `opened`, its row has its devices alone, and other rows only its pods'.
        """
        tiers, racks = dict(self._tiers), dict(self._racks)
        if inside := self._inside(opened):
            shown = self._around(inside)
            tiers = {tier: kept for tier in tiers if (kept := list(filter(shown, tiers[tier])))}
            racks = {
                tors: kept
                for tors, hosts in racks.items()
                if any(map(shown, tors)) and (kept := list(filter(shown, hosts)))
            }
        if unknown := sorted(set(blamed) - self.topology.devices.keys()):
            tiers[UNPLACED] = [*tiers.get(UNPLACED, ()), *unknown]
        rows = [
            Row(_tier_name(tier), self._fold(tiers[tier], notable))
            for tier in sorted(tiers, key=lambda tier: (tier != UNPLACED, -tier))
        ]
        if racks:
            rows.append(self._host_row(racks, rows[-1].boxes if rows else [], notable))
        return rows

    def cables(self, rows: list[Row]) -> list[Link]:
        """One host stands for its box, since they are all cabled alike."""
        hosts = [box.devices[0] for box in rows[-1].boxes] if self._racks and rows else []
        neighbours = self.topology.neighbours
        return self._trunks + [(h, other) for h in hosts for other in neighbours.get(h, ())]

    def _inside(self, opened: Span | None) -> set[str]:
        for row in (*self._tiers.values(), self._hosts):
            if opened and opened[0] in row and opened[1] in row:
                first, last = sorted(map(row.index, opened))
                return set(row[first : last + 1])
        return set()

    def _around(self, inside: set[str]) -> Callable[[str], bool]:
        tiers, pods = self.topology.tiers, self.topology.pods
        tier, own_pods = tiers.get(min(inside)), {pods.get(name) for name in inside}
        above = {other for name in inside for other in self.topology.neighbours[name]}

        def shown(name: str) -> bool:
            if tiers.get(name) == tier:
                return name in inside
            if tier == 0 and tiers.get(name) == 1:
                return name in above
            return None in own_pods or name not in pods or pods[name] in own_pods

        return shown

    def _fold(self, names: list[str], notable: Sequence[str]) -> list[Box]:
        """Fold a row that is too long by pod, or into equal runs where it has only one."""
        pods = self.topology.pods
        if len(names) <= MAX_ROW:
            return [Box(name, [name], pods.get(name)) for name in names]
        in_row, room = set(names), MAX_ROW - MAX_SINGLED_OUT
        singled_out = [name for name in notable if name in in_row][:MAX_SINGLED_OUT]
        order = {pod: n for n, pod in enumerate(dict.fromkeys(map(pods.get, names)))}
        by_pod = len(order) > 1
        size = math.ceil(len(order if by_pod else names) / room)
        boxes: dict[object, Box] = {}
        first_pod: dict[int, int | None] = {}
        for place, name in enumerate(names):
            run = (order[pods.get(name)] if by_pod else place) // size
            pod = first_pod.setdefault(run, pods.get(name))
            key = name if name in singled_out else run
            boxes.setdefault(key, Box(name, [], pod)).devices.append(name)
        return [self._named(box, by_pod) for box in boxes.values()]

    def _named(self, box: Box, by_pod: bool) -> Box:
        if len(box.devices) == 1:
            return box
        first, last = box.devices[0], box.devices[-1]
        low, high = (self.topology.pods.get(name) for name in (first, last))
        if not by_pod or low is None or high is None:
            return box._replace(label=f"{first}…{last}")
        return box._replace(label=f"pod {low + 1}" if low == high else f"pods {low + 1}-{high + 1}")

    def _host_row(
        self, racks: dict[tuple[str, ...], list[str]], above: list[Box], notable: Sequence[str]
    ) -> Row:
        """Put each rack under the boxes of its switches."""
        column = {name: number for number, box in enumerate(above) for name in box.devices}
        under: dict[tuple[int, ...], list[str]] = defaultdict(list)
        for switches, hosts in racks.items():
            under[tuple(sorted({column[s] for s in switches if s in column}))] += hosts
        everyone = [host for _, hosts in sorted(under.items()) for host in hosts]
        if len(under) == 1:
            return Row("Hosts", self._fold(everyone, notable))
        fit, boxes = len(everyone) <= MAX_ROW, []
        for columns, hosts in sorted(under.items()):
            pod = above[columns[0]].pod if columns else None
            for group in [[host] for host in hosts] if fit else [hosts]:
                boxes.append(Box(f"{len(group):,} hosts" if group[1:] else group[0], group, pod))
        return Row("Hosts" if fit else "Racks", boxes)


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

"""Following cables through patch panels, which are no hops."""

import re
from collections import defaultdict
from collections.abc import Iterable

from dropvote.topology.importers.draft import Draft, End
from dropvote.topology.names import some_of

FRONT, REAR = "frontport", "rearport"
_PANEL = re.compile(r"^pp(?![a-z])|(?<![a-z])(patch.?panel|panel|odf)(?![a-z])", re.IGNORECASE)
_TRUNK = re.compile(r"trunk|splice|back|mpo|mtp|r(?![a-z])", re.IGNORECASE)
_INTERFACE = re.compile(r"eth|en[ospx]|em\d|swp|(vm)?nic|mgmt|man|[a-z]+-?\d+/\d", re.IGNORECASE)

_Socket = tuple[End, str]  # with its kind: a front and a rear port may share a name


def _number(end: End) -> tuple[int, ...] | str | None:
    return tuple(map(int, re.findall(r"\d+", end.port or ""))) or end.port


class PanelPorts:
    """Says which side of a panel a port is on, for a table that does not give ports' types.

    A device is a panel if it is named so, or has a port that is named front or rear.
    """

    def __init__(self, ports: Iterable[tuple[str, str]]) -> None:
        """`ports` gives each port's device, and the kind that its own name suggests."""
        kinds: dict[str, set[str]] = defaultdict(set)
        for device, kind in ports:
            kinds[device].add(kind)
        self._kinds = {
            device: found
            for device, found in kinds.items()
            if found & {FRONT, REAR} or _PANEL.search(device)
        }
        self._met: set[End] = set()

    def kind(self, end: End, by_name: str) -> str:
        kinds = self._kinds.get(end.device)
        if kinds is None or by_name in (FRONT, REAR) or _INTERFACE.match(end.port or ""):
            return by_name
        if REAR in kinds:
            return FRONT
        # Both sides of a panel may be just numbered, and it is the same which is which.
        is_rear = FRONT in kinds or end in self._met or _TRUNK.match(end.port or "")
        self._met.add(end)
        return REAR if is_rear else FRONT


class Panels:
    """A list of cables does not say how a panel is wired inside.

    So front port 7 is taken to lead to rear port 7, or into a trunk where the panel has one rear
    port, and out of that trunk at front port 7.
    """

    def __init__(self) -> None:
        self._far: dict[_Socket, _Socket] = {}
        self._sockets: dict[tuple[str, str], list[End]] = defaultdict(list)

    def add_cable(self, a: End, a_kind: str, b: End, b_kind: str) -> None:
        for near, far in (((a, a_kind), (b, b_kind)), ((b, b_kind), (a, a_kind))):
            if near not in self._far:
                self._sockets[near[0].device, near[1]].append(near[0])
            self._far[near] = far

    def join(self, source: str, draft: Draft) -> None:
        """Add one cable for each run from interface to interface."""
        runs = {s: self._follow(s) for s in self._far if s[1] not in (FRONT, REAR)}
        lost = []
        for start, finish in runs.items():
            if finish and runs.get(finish) == start:
                draft.add_cable(start[0], finish[0])
            else:
                lost.append(f"{start[0].device} {start[0].port}")
        if lost:
            draft.note(f"{source}: left out cables that end at a patch panel: {some_of(lost)}.")
        if panels := list(
            dict.fromkeys(end.device for end, kind in self._far if kind in (FRONT, REAR))
        ):
            draft.note(f"{source}: took these for patch panels, and no hops: {some_of(panels)}.")

    def _follow(self, start: _Socket) -> _Socket | None:
        end, kind = self._far[start]
        position = None  # in a trunk
        for _ in self._far:  # no run is longer, unless it goes round in circles
            if kind not in (FRONT, REAR):
                return end, kind
            other_kind = REAR if kind == FRONT else FRONT
            others = self._sockets[end.device, other_kind]
            is_trunk = len(self._sockets[end.device, REAR]) == 1
            if kind == FRONT:
                position = _number(end)
            if not (is_trunk and kind == FRONT):
                wanted = position if is_trunk and position else _number(end)
                others = [other for other in others if _number(other) == wanted]
            if len(others) != 1:
                break
            end, kind = self._far[others[0], other_kind]
        return None

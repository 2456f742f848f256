"""A time in which a link or a switch is still measured, and pages nobody."""

from collections.abc import Iterable
from itertools import permutations
from typing import NamedTuple

from dropvote.faults import Fault
from dropvote.incidents.places import devices_of
from dropvote.incidents.reading import Json
from dropvote.topology.names import labels


class Window(NamedTuple):
    devices: tuple[str, ...]  # the two ends of a link, or one switch
    reason: str
    author: str
    start: float
    end: float

    @property
    def title(self) -> str:
        return " <-> ".join(self.devices)

    @property
    def place(self) -> frozenset[str]:
        """The same in either order of a link's ends, and in any letter case."""
        return frozenset(name.casefold() for name in self.devices)

    def covers(self, *ends: str) -> bool:
        """A link's window covers both directions, and a switch's covers its links too."""
        return any(
            all(map(_is_same_device, self.devices, some))
            for some in permutations(ends, len(self.devices))
        )

    def to_json(self) -> Json:
        fields = {**self._asdict(), "devices": list(self.devices)}
        return {"v": 1, "type": "maintenance", "title": self.title, **fields}

    @classmethod
    def from_json(cls, data: Json) -> "Window":
        """Raises ValueError, TypeError or KeyError on what is no window."""
        devices = tuple(map(str, data["devices"]))
        if len(devices) not in (1, 2):
            raise ValueError(devices)
        times = float(data["start"]), float(data["end"])
        return cls(devices, str(data["reason"]), str(data["author"]), *times)


def _is_same_device(one: str, other: str) -> bool:
    """Letter case means nothing, and either may lack its domain."""
    return all(a == b for a, b in zip(labels(one), labels(other), strict=False))


def places_of(fault: Fault) -> list[tuple[str, ...]]:
    """Give the devices of each candidate. The fabric has none, so no window covers it."""
    return [devices_of(subject) for subject in fault.subjects]


def window_over(fault: Fault, last_blamed: float, windows: Iterable[Window]) -> Window | None:
    """Give the window that keeps a fault quiet. Of several candidates, each must be covered.

    A window goes on covering what has not been blamed since its end, so that a link that is
    waiting for traffic does not page when the work is over.
    """
    recent = sorted((w for w in windows if last_blamed <= w.end), key=lambda w: -w.end)
    places = places_of(fault)
    covering = [next((w for w in recent if w.covers(*ends)), None) for ends in places]
    found = [window for window in covering if window]
    return min(found, key=lambda window: window.end) if len(found) == len(places) else None

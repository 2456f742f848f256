"""When an epoch closes: never before its end and the grace, and an old one once it is quiet."""

from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

from streams.epochs.clocks import MIN_QUIET, Clock, Stretch, is_ahead, judge, stretches
from streams.epochs.window import Timing, Window

MAX_OPEN = 900.0  # seconds that a trickle of events can keep an old epoch open, beyond its length
_FLEETS = 4  # stretches that the others are compared with


class Outlook(NamedTuple):
    """What is to become of an open window."""

    window: Window
    deadline: float  # it closes when every partition has been read up to this time
    on_time: bool  # its events came as they happened
    clock: Clock
    stretch: Stretch


def _is_on_time(window: Window, grace: float) -> bool:
    trailing = window.lag > grace and window.last_read - window.first_read > grace / 2
    return window.first_read <= window.end + grace and not trailing


def _quiet_deadline(window: Window, stretch: Stretch) -> float:
    grace = stretch.timing.grace
    # The hosts' time is not ours. Where they have not been seen to leave the epoch, it is taken
    # to run on from their newest event at the speed of a clock.
    rest = 0.0 if stretch.front.start > window.start else window.end - window.newest
    quiet = window.last_read + max(grace, MIN_QUIET) + rest
    return min(quiet, window.first_read + window.end - window.start + grace + MAX_OPEN)


def outlooks(
    open_windows: Iterable[Window], ranked: list[Window], skewed: Collection[str], timing: Timing
) -> Iterator[Outlook]:
    """Judge each open window, oldest first. `ranked` are the last few that were closed."""
    found = stretches([*open_windows, *ranked], timing)
    fleets = sorted(found, key=lambda stretch: (not stretch.live, -len(stretch.hosts)))[:_FLEETS]
    closed = set(map(id, ranked))
    for stretch in found:
        of_stretch = judge(stretch, fleets, skewed)
        for window in stretch.windows:
            if id(window) not in closed:
                on_time = _is_on_time(window, timing.grace)
                deadline = max(window.end, window.first_read) + timing.grace
                if not on_time:
                    deadline = max(deadline, _quiet_deadline(window, stretch))
                clock = Clock.DOUBTFUL if is_ahead(window, stretch) else of_stretch
                yield Outlook(window, deadline, on_time, clock, stretch)

"""Which epochs exist only because a host's clock is far off.

1. An epoch that starts more than the allowed skew after the worker's clock is left out.
2. An old stretch of epochs is a backlog or a replay, unless it has fewer than three hosts while
   more are heard at another time, or its hosts have broken the first rule.

These are pure functions of what the partials say, so a worker that takes over decides alike.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property

from streams.epochs.window import CROWD, Timing, Window

MIN_QUIET = 2.0  # seconds without events that end an old epoch, however short the grace


class Clock(Enum):
    RIGHT = auto()
    DOUBTFUL = auto()  # its hosts are named, and the epoch is ranked
    WRONG = auto()  # its hosts are named, and the epoch is left out


def is_in_the_future(part: Window, timing: Timing) -> bool:
    return part.start > part.first_read + timing.max_skew


@dataclass
class Stretch:
    """Windows with no gap between them longer than the allowed skew: one clock's worth."""

    windows: list[Window]
    timing: Timing

    @cached_property
    def hosts(self) -> set[str]:
        return set().union(*(window.hosts for window in self.windows))

    @cached_property
    def read(self) -> tuple[float, float]:
        return min(w.first_read for w in self.windows), max(w.last_read for w in self.windows)

    @cached_property
    def live(self) -> bool:
        return any(window.lag <= self.timing.max_skew for window in self.windows)

    @cached_property
    def replayed(self) -> bool:
        return any(window.replayed for window in self.windows)

    @cached_property
    def front(self) -> Window:
        """Give the latest window that most of the hosts have reached."""
        largest = max(reversed(self.windows), key=lambda window: len(window.hosts))
        crowd = set(largest.hosts)
        return next(
            window
            for window in reversed(self.windows)
            if 2 * len(crowd.intersection(window.hosts)) > len(crowd)
        )

    def heard_with(self, fleet: "Stretch") -> bool:
        # A quiet live fleet is heard only once an epoch.
        slack = max(self.timing.grace, MIN_QUIET) + (self.timing.epoch if fleet.live else 0)
        return self.read[0] <= fleet.read[1] + slack and fleet.read[0] <= self.read[1] + slack


def stretches(windows: Iterable[Window], timing: Timing) -> list[Stretch]:
    found: list[Stretch] = []
    for window in sorted(windows, key=lambda window: window.span):
        if not found or window.start - found[-1].windows[-1].end > timing.max_skew:
            found.append(Stretch([], timing))
        found[-1].windows.append(window)
    return found


def judge(stretch: Stretch, fleets: list[Stretch], skewed: Collection[str]) -> Clock:
    """`fleets` are the largest stretches, live ones first. `skewed` hosts are known to be off."""
    hosts = stretch.hosts
    if stretch.live or len(hosts) >= CROWD:
        return Clock.RIGHT
    if not stretch.replayed and hosts.issubset(skewed):
        return Clock.WRONG
    fleet = next((f for f in fleets if len(f.hosts) > len(hosts) and stretch.heard_with(f)), None)
    if fleet is None or (stretch.replayed and not fleet.replayed):
        return Clock.RIGHT
    if fleet.live and not fleet.replayed:
        return Clock.WRONG
    # Both are from a file, or a backlog. A sparse one has lonely epochs of its own hosts.
    if hosts <= fleet.hosts:
        return Clock.RIGHT
    # A slow clock looks like an older file, and an older ranking does no harm.
    return Clock.DOUBTFUL if stretch.windows[0].start < fleet.windows[0].start else Clock.WRONG


def is_ahead(window: Window, stretch: Stretch) -> bool:
    """Say whether its hosts are over an epoch ahead of the clock, and ahead of the other hosts."""
    early = window.start - window.last_read > stretch.timing.epoch + stretch.timing.grace
    return early and window.start > stretch.front.start

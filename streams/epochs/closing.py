"""When an epoch closes, and which epochs exist only because a host's clock is far off.

These are pure functions of what the partials say, so a worker that takes over decides alike.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from streams.epochs.partials import Window

CROWD = 3  # this many hosts do not share a wrong clock by chance
MIN_QUIET = 2.0  # seconds without events that end an old epoch, however short the grace
MAX_OPEN = 900.0  # seconds that a trickle of events can keep an old epoch open, beyond its length


@dataclass(frozen=True)
class Timing:
    epoch: int
    grace: float
    max_skew: float


class Outlook(NamedTuple):
    """What is to become of an open window."""

    window: Window
    deadline: float  # it closes when every partition has been read up to this time
    suspect: bool  # its hosts' clocks look far off
    withheld: bool  # so much so that it gets no ranking
    run: "Run"


@dataclass
class Run:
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
        return any(abs(window.lag) <= self.timing.max_skew for window in self.windows)

    @cached_property
    def replayed(self) -> bool:
        return any(window.replayed for window in self.windows)

    @cached_property
    def hurried(self) -> bool:
        """Say whether its time ran faster than any clock does, as a file's does."""
        span = self.windows[-1].newest - self.windows[0].oldest
        return span >= self.read[1] - self.read[0] + self.timing.epoch * 0.99

    @cached_property
    def front(self) -> Window:
        """Give the latest window that most of the run's hosts have reached."""
        largest = max(reversed(self.windows), key=lambda window: len(window.hosts))
        crowd = set(largest.hosts)
        return next(
            window
            for window in reversed(self.windows)
            if 2 * len(crowd.intersection(window.hosts)) > len(crowd)
        )

    def heard_with(self, fleet: "Run") -> bool:
        # A quiet live fleet is heard only once an epoch.
        slack = max(self.timing.grace, MIN_QUIET) + (self.timing.epoch if fleet.live else 0)
        return self.read[0] <= fleet.read[1] + slack and fleet.read[0] <= self.read[1] + slack


def _runs(windows: Iterable[Window], timing: Timing) -> list[Run]:
    runs: list[Run] = []
    for window in sorted(windows, key=lambda window: (window.start, window.end)):
        if not runs or window.start - runs[-1].windows[-1].end > timing.max_skew:
            runs.append(Run([], timing))
        runs[-1].windows.append(window)
    return runs


def _judge(run: Run, fleets: list[Run]) -> tuple[bool, bool]:
    """Say whether a run that is not live is suspect, and whether to withhold it."""
    fleet = next((other for other in fleets if other is not run and run.heard_with(other)), None)
    few = len(run.hosts) < CROWD
    if run.windows[0].lag < 0:
        # A ranking from the future would stay the latest, and its epoch would be closed for good.
        if fleet and (fleet.live or (few and len(fleet.hosts) > len(run.hosts))):
            return True, True
        wrong = few and not run.replayed and not run.hurried
        return wrong, wrong
    if fleet is None or not few or run.hosts <= fleet.hosts:
        return False, False
    if run.replayed and not fleet.replayed:
        return False, False
    if fleet.live:
        return not run.hurried, not run.hurried
    if len(fleet.hosts) <= len(run.hosts):
        return False, False
    # In a backlog, a slow clock and an older file look the same. Ranking them does no harm.
    behind = run.windows[0].start < fleet.windows[0].start
    return True, not (behind and run.hurried)


def _deadline(window: Window, run: Run) -> float:
    grace = run.timing.grace
    quiet = window.last_read + max(grace, MIN_QUIET)
    trailing = window.lag > grace and window.last_read - window.first_read > grace / 2
    begun = window.start <= window.first_read + run.timing.max_skew
    if begun and window.first_read <= window.end + grace and not trailing:
        deadline = max(window.end, window.first_read) + grace
        overtaken = run.front.oldest >= window.end + grace and len(run.front.hosts) >= CROWD
        return min(deadline, quiet) if overtaken else deadline
    # The hosts' time is not ours. Where they have not been seen to leave the epoch, it is taken
    # to run on from their newest event at the speed of a clock.
    rest = 0.0 if run.front.start > window.start else window.end - window.newest
    return min(quiet + rest, window.first_read + window.end - window.start + grace + MAX_OPEN)


def outlooks(
    open_windows: Iterable[Window], ranked: list[Window], timing: Timing
) -> Iterator[Outlook]:
    """Judge each open window, oldest first. `ranked` are the last few that were closed."""
    runs = _runs([*open_windows, *ranked], timing)
    fleets = sorted(runs, key=lambda run: (not run.live, -len(run.hosts)))[:4]
    closed = set(map(id, ranked))
    for run in runs:
        suspect, withheld = (False, False) if run.live else _judge(run, fleets)
        for window in run.windows:
            if id(window) not in closed:
                if run.live:
                    early = window.start - window.last_read if window.start > run.front.start else 0
                    withheld = early > timing.max_skew
                    suspect = withheld or early > timing.epoch + timing.grace
                yield Outlook(window, _deadline(window, run), suspect, withheld, run)

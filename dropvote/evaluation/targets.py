"""What the default blame must reach, with one setting for every scenario."""

from typing import NamedTuple

from dropvote.evaluation.scoring import Summary

BLAMED = "blamed_per_100_epochs"


class Target(NamedTuple):
    figure: str  # BLAMED, which is a ceiling, or one of scoring.FIGURES, which are floors
    bound: float

    def is_met(self, summary: Summary) -> bool:
        if self.figure == BLAMED:
            return 100 * summary.blamed <= self.bound * summary.epochs
        estimate = summary.figures()[self.figure]
        return estimate is not None and estimate.value >= self.bound

    def __str__(self) -> str:
        if self.figure == BLAMED:
            return f"blamed <= {self.bound:g} in 100 epochs"
        return f"{self.figure} >= {self.bound:g}"


def _near_flock(f1: float) -> tuple[Target, ...]:
    """`f1` is Flock's, with the best of three settings for the scenario."""
    return Target("f1", round(f1 - 0.01, 2)), Target("accuracy", 0.96)


_QUIET = (Target(BLAMED, 1),)

# By scenario, in the order of the table.
TARGETS: dict[str, tuple[Target, ...]] = {
    "healthy": _QUIET,
    "healthy-noisy": _QUIET,
    "healthy-bursty": _QUIET,
    "healthy-noisy-bursty": _QUIET,
    "one-failure": _near_flock(1.00),
    "five-failures": _near_flock(1.00),
    "ten-failures": _near_flock(1.00),
    "thirty-failures": _near_flock(1.00),
    "faint": _near_flock(0.90),
    "one-heavy": _near_flock(0.97),
    "noisy": _near_flock(0.96),
    "hot-tor": _near_flock(0.99),
    "host-links": _near_flock(1.00),
    "silent-hops": (Target("f1", 0.95),),
    "bursty": (Target("f1", 0.95),),
    "switch": (Target("exact", 0.90),),
}

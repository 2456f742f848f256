"""What the default blame must reach, with one setting for every scenario."""

from typing import NamedTuple

from dropvote.evaluation.scoring import Summary

BLAMED, FALSE, CONGESTED = (f"{name}_per_100_epochs" for name in ("blamed", "false", "congested"))


class Target(NamedTuple):
    figure: str  # one of the three above, which are ceilings, or of scoring.FIGURES, floors
    bound: float

    def is_met(self, summary: Summary) -> bool:
        ceilings = {BLAMED: summary.blamed, FALSE: summary.false, CONGESTED: summary.congested}
        if self.figure in ceilings:
            return 100 * ceilings[self.figure] <= self.bound * summary.epochs
        estimate = summary.figures()[self.figure]
        return estimate is not None and estimate.value >= self.bound

    def __str__(self) -> str:
        name, ceiling, _ = self.figure.partition("_per_")
        return f"{name} <= {self.bound:g} in 100 epochs" if ceiling else f"{name} >= {self.bound:g}"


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
    "healthy-hot-tor": _QUIET,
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
    "black-hole": (Target("precision", 0.90),),
    # Flock's F1 on its own simulator, given every flow's path, less 0.03.
    "flock-uniform": (Target("f1", 0.93),),
    "flock-skewed": (Target("f1", 0.91),),
    "flock-faint": (Target("f1", 0.73),),
}

_CALM = (Target(FALSE, 1), Target(CONGESTED, 1))

# By point of the experiment `production`.
PRODUCTION_TARGETS: dict[str, tuple[Target, ...]] = {
    **{
        f"{hosts:,} hosts, {fault}": (*recall, *_CALM)
        for hosts in (128, 320, 1600)
        for fault, recall in {
            "healthy": (),
            "0.1%": (Target("recall", 0.95),),
            "0.01%": (Target("recall", 0.75),),
        }.items()
    },
    "320 hosts, 1%": (Target("recall", 0.95), *_CALM),
    "no topology, 0.1%": (Target("recall", 0.90), *_CALM),
}

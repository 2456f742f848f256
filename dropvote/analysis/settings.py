"""What a user may choose about the analysis. The default blame has nothing to tune."""

from dataclasses import dataclass

METHODS = ("likelihood", "vote", "greedy", "binary", "integer")
ADJUSTMENTS = ("exact", "ecmp")


@dataclass(frozen=True)
class Settings:
    method: str = "likelihood"  # what fills `blamed`
    top: int = 100  # the links, and the switches, listed by votes
    threshold: float = 0.01  # the share of all votes below which Algorithm 1 stops
    adjustment: str = "exact"  # how Algorithm 1 finds the votes owed to a link that it takes
    time_limit: float = 10.0  # seconds an epoch, for the binary and integer programs
    critical_drop_rate: float = 0.001  # loss on every link is a fault from here, whatever its past

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise ValueError(f"method must be one of {METHODS}, not {self.method!r}")
        if self.adjustment not in ADJUSTMENTS:
            raise ValueError(f"adjustment must be one of {ADJUSTMENTS}, not {self.adjustment!r}")

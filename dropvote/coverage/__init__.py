"""What dropvote would notice: the links that are watched, and the least loss that shows on each.

It needs no NumPy, so the sink uses it too.
"""

from dropvote.coverage.report import (
    STATES,
    WATCHED,
    Coverage,
    LinkCoverage,
    percent,
    ruled_out,
    worst_first,
)
from dropvote.coverage.traffic import RecentTraffic

__all__ = [
    "STATES",
    "WATCHED",
    "Coverage",
    "LinkCoverage",
    "RecentTraffic",
    "percent",
    "ruled_out",
    "worst_first",
]

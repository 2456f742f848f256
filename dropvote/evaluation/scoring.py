"""How right one epoch's result is, and the figures of many epochs with their intervals."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.stats import binomtest

from dropvote.events import Flow
from dropvote.simulator import Truth
from dropvote.topology import Link, Topology

FIGURES = ("f1", "precision", "recall", "accuracy", "exact")

_RESAMPLES = 2000


class Score(NamedTuple):
    """Counts for one epoch, or for a run of them with the same faults."""

    failed: int  # links
    blamed: int  # links; a blamed switch counts as all the links out of it
    found: int  # links both failed and blamed
    flows: int  # that lost packets on a failed link
    flows_right: int  # of those, given the failed link that dropped most
    exact: bool  # the failed switches and the other failed links were named, and nothing else
    out_of_time: bool = False
    congested: int = 0  # blamed links whose only trouble was a full queue
    epochs: int = 1

    @classmethod
    def total(cls, scores: list["Score"]) -> "Score":
        sums = cls(*map(sum, zip(*scores, strict=True)))  # type: ignore[arg-type]
        return sums._replace(exact=all(s.exact for s in scores), out_of_time=bool(sums.out_of_time))


def _link(entry: Mapping[str, Any]) -> Link:
    return entry["from"], entry["to"]


def score_epoch(
    ranking: Mapping[str, Any],
    verdicts: Iterable[Mapping[str, Any]],
    truth: Truth,
    causes: Mapping[Flow, tuple[Link, ...]],
    topology: Topology,
    congested: frozenset[Link] = frozenset(),
) -> Score:
    """Compare a result with the truth. Each of a group of candidates counts as a blamed link."""
    links = {_link(entry) for entry in ranking["blamed"]}
    switches = {entry["name"] for entry in ranking["blamed_switches"]}
    blamed = links | {(name, far) for name in switches for far in topology.neighbours.get(name, ())}
    lone_failures = {link for link in truth.links if link[0] not in truth.switches}
    return Score(
        failed=len(truth.links),
        blamed=len(blamed),
        found=len(blamed & truth.links.keys()),
        flows=len(causes),
        flows_right=sum(
            _link(verdict["link"]) in causes.get(Flow(**verdict["flow"]), ())
            for verdict in verdicts
            if verdict["link"]
        ),
        exact=links == lone_failures and switches == set(truth.switches),
        out_of_time=ranking.get("time_limit_hit", False),
        congested=len(blamed & congested - truth.links.keys()),
    )


class Estimate(NamedTuple):
    """A figure and its 95% confidence interval."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Summary:
    """Figures pooled over epochs. One is None where it would divide by zero."""

    scores: tuple[Score, ...]

    @property
    def epochs(self) -> int:
        return sum(score.epochs for score in self.scores)

    @property
    def blamed(self) -> int:
        return sum(score.blamed for score in self.scores)

    @property
    def congested(self) -> int:
        return sum(score.congested for score in self.scores)

    @property
    def false(self) -> int:
        """Count the blamed links that had neither failed nor overflowed."""
        return self.blamed - self.congested - sum(score.found for score in self.scores)

    @property
    def out_of_time(self) -> int:
        return sum(score.out_of_time for score in self.scores)

    @cached_property
    def precision(self) -> Estimate | None:
        return self._ratio(lambda s: (s.found, s.blamed))

    @cached_property
    def recall(self) -> Estimate | None:
        return self._ratio(lambda s: (s.found, s.failed))

    @cached_property
    def f1(self) -> Estimate | None:
        return self._ratio(lambda s: (2 * s.found, s.failed + s.blamed))

    @cached_property
    def accuracy(self) -> Estimate | None:
        return self._ratio(lambda s: (s.flows_right, s.flows))

    @cached_property
    def exact(self) -> Estimate:
        """The share of runs that named just what had failed, with Wilson's interval."""
        result = binomtest(sum(score.exact for score in self.scores), len(self.scores))
        return Estimate(*map(float, (result.statistic, *result.proportion_ci(method="wilson"))))

    def figures(self) -> dict[str, Estimate | None]:
        return {name: getattr(self, name) for name in FIGURES}

    def _ratio(self, parts: Callable[[Score], tuple[int, int]]) -> Estimate | None:
        """Bootstrap over whole runs, whose flows and epochs are right or wrong together."""
        counts: NDArray[np.int64] = np.array([parts(score) for score in self.scores])
        part, whole = counts.sum(axis=0).tolist()
        if not whole:
            return None
        picks = np.random.default_rng(0).integers(len(counts), size=(_RESAMPLES, len(counts)))
        sums = counts[picks].sum(axis=1)
        sums = sums[sums[:, 1] > 0]
        return Estimate(
            part / whole, *np.quantile(sums[:, 0] / sums[:, 1], [0.025, 0.975]).tolist()
        )

    def __str__(self) -> str:
        shown = "  ".join(f"{name} {e.value:.3f}" for name, e in self.figures().items() if e)
        return f"{shown}  blamed {self.blamed} in {self.epochs} epochs"

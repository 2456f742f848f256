"""What the analysis of some hosts leaves for the analysis of them all."""

from collections.abc import Sequence
from typing import NamedTuple

from dropvote.analysis.paper.votes import VoteSums
from dropvote.evidence import Evidence


class Sums(NamedTuple):
    evidence: Evidence  # with the links of each trace
    votes: VoteSums
    topology: str | None  # a digest of the one that the links are numbered by

    @classmethod
    def total(cls, some: Sequence["Sums"]) -> "Sums":
        """Add up one epoch's sums, which have no host in common."""
        topologies = {sums.topology for sums in some}
        topology = topologies.pop() if len(topologies) == 1 else None
        evidence = Evidence.merged([sums.evidence for sums in some], links=topology is not None)
        return cls(evidence, VoteSums.total([sums.votes for sums in some]), topology)

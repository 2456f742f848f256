"""The analysis of one epoch, from end to end."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import orjson

from dropvote.analysis.blame import Memory, blame_latency, blame_losses
from dropvote.analysis.findings import Findings
from dropvote.analysis.paper import baselines
from dropvote.analysis.paper.ecmp import ecmp_adjustment
from dropvote.analysis.paper.votes import VoteSums, algorithm1, exact_adjustment, link_votes
from dropvote.analysis.paths.fabric import FabricArrays
from dropvote.analysis.paths.gaps import Gaps
from dropvote.analysis.paths.lookup import with_links
from dropvote.analysis.paths.resolve import resolve
from dropvote.analysis.paths.routes import Routes
from dropvote.analysis.ranking import build_ranking
from dropvote.analysis.settings import Settings
from dropvote.analysis.sums import Sums
from dropvote.analysis.verdicts import Verdicts
from dropvote.arrays import Floats
from dropvote.errors import UserError
from dropvote.evidence import Evidence, Table
from dropvote.results import Json
from dropvote.topology import Topology


@dataclass(frozen=True)
class Result:
    ranking: Json
    latency_ranking: Json | None  # None when no flow was slow
    verdict_arrays: Callable[[], Verdicts]
    memory: bytes = b""  # what the next epoch's analysis is to be given

    def verdicts(self) -> Iterator[Json]:
        """Yield them in order of host and flow."""
        return (orjson.loads(line) for _, line in self.verdict_arrays().lines())


class Analyzer:
    """Analyses epochs on one topology, or on none.

    A result depends on the evidence and the memory that it is given, and not on their order. The
    exception is a binary or integer program that runs out of time.
    """

    def __init__(self, topology: Topology | None, settings: Settings | None = None) -> None:
        """Raises UserError if the settings need a topology and there is none."""
        self.settings = settings or Settings()
        if topology is None and self.settings.adjustment == "ecmp":
            raise UserError(
                "--adjustment ecmp estimates from the topology, and there is none. "
                "Give --topology FILE, or use --adjustment exact."
            )
        self._fabric = FabricArrays(topology or Topology([], []))
        self._gaps = Gaps(self._fabric)

    def analyze(self, evidence: Evidence, memory: bytes = b"") -> Result:
        """`memory` is that of the last epoch's result. With none, this epoch is judged alone."""
        return self.rank(self.sum(evidence), memory)

    def sum(self, evidence: Evidence) -> Sums:
        """Do what can be done for some hosts without the others."""
        evidence = replace(evidence, table=with_links(evidence.table, self._fabric))
        return Sums(evidence, VoteSums.of(evidence.flows), self._fabric.digest)

    def rank(self, sums: Sums, memory: bytes = b"") -> Result:
        """Finish the analysis, given the sums of all hosts."""
        if sums.topology != self._fabric.digest:
            sums = self.sum(sums.evidence)
        evidence = sums.evidence
        remembered = Memory(memory, evidence)

        def losses(routes: Routes) -> Findings:
            if evidence.samples:  # resolved apart, so that they cannot change a vote
                routes = resolve(evidence.flows_and_samples, self._fabric, self._gaps)
            return blame_losses(routes, evidence, remembered, self.settings.critical_drop_rate)

        ranking, findings = self._rank("ranking", evidence, evidence.flows, sums.votes, losses)
        latency_ranking = None
        if slow := evidence.slow_flows:
            latency = partial(blame_latency, evidence=evidence)
            latency_ranking, _ = self._rank(
                "latency_ranking", evidence, slow, VoteSums.of(slow), latency
            )
        if self.settings.method != "likelihood":
            memory = b""
        elif findings.routes.link_count:
            memory = remembered.encode()
        return Result(ranking, latency_ranking, partial(Verdicts.of, evidence, findings), memory)

    def _rank(
        self,
        kind: str,
        evidence: Evidence,
        flows: Table,
        plain: VoteSums,
        blame: Callable[[Routes], Findings],
    ) -> tuple[Json, Findings]:
        """Rank retransmitting flows or slow ones. `blame` is the default method, for that kind."""
        settings = self.settings
        routes = resolve(flows, self._fabric, self._gaps)
        votes = link_votes(routes, plain)
        adjustment = ecmp_adjustment if settings.adjustment == "ecmp" else exact_adjustment
        election = algorithm1(votes, settings.threshold, adjustment(routes))
        if settings.method == "likelihood":
            findings = blame(routes)
        else:
            findings = self._by_baseline(routes, votes, election.taken)
        return build_ranking(kind, evidence, settings, routes, votes, election, findings), findings

    def _by_baseline(self, routes: Routes, votes: Floats, taken: list[int]) -> Findings:
        method, time_limit = self.settings.method, self.settings.time_limit
        if method == "vote" or not votes.any():  # with no votes, none has anything to blame
            return baselines.by_vote(routes, votes, taken)
        if method == "greedy":
            return baselines.by_greedy_cover(routes)
        if method == "binary":
            return baselines.by_binary_program(routes, votes, time_limit)
        return baselines.by_integer_program(routes, time_limit)

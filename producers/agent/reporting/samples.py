"""An epoch's samples: which need a trace, and what they weigh if some could not have one."""

import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from dropvote.events import Flow, Sample
from producers.agent.reporting.memory import PathMemory
from producers.agent.reporting.sampling import Pick, Reservoir
from producers.agent.tracing.tracer import Traced
from producers.agent.watching.scope import Scope
from producers.kernel.namespace import Namespace
from producers.kernel.netlink.sockdiag import Connection


@dataclass(slots=True)
class Candidate:
    namespace: Namespace
    connection: Connection
    lasting: bool
    asked: bool = False  # for a trace
    traced: Traced | None = None  # for the sample's own sake
    foreign: bool = False  # its trace showed it to be none of the fabric's business


class Samples:
    """`own_path` gives the path that a flow was traced for by its retransmissions, if any."""

    def __init__(
        self, count: int, memory: PathMemory, own_path: Callable[[Flow], Traced | None]
    ) -> None:
        self._memory, self._own_path = memory, own_path
        self._reservoir: Reservoir[Candidate] = Reservoir(
            count, lambda candidate: candidate.connection.flow.dst, random.Random()
        )
        self._picks: list[tuple[Candidate, Pick]] = []

    def add(self, candidate: Candidate, segments: int) -> None:
        self._reservoir.add(candidate, segments)

    def draw(self) -> list[Candidate]:
        """Pick the samples, and give those to trace, in order.

        The oldest remembered path comes first, as a check that routes have not changed.
        """
        self._picks = self._reservoir.draw()
        wanting = [each for each, _ in self._picks if not self._own_path(each.connection.flow)]
        remembered = [each for each in wanting if self._memory.recall(each.connection)]
        remembered.sort(key=lambda each: -self._memory.age(each.connection.flow))
        return remembered[:1] + [each for each in wanting if each not in remembered]

    def pathless(self) -> list[Candidate]:
        return [each for each, _ in self._picks if not (each.foreign or self._path(each))]

    def unreached(self) -> list[Candidate]:
        """Give the picks that got no trace and last, and so may well be picked again."""
        return [each for each in self.pathless() if each.lasting]

    def events(self, ts: float, host: str, scope: Scope, scale: float) -> Iterator[Sample]:
        """Yield the samples, with their weights multiplied by `scale`.

        Those that were traced as samples also stand for those that could not be, or failing them
        those that were remembered. Flows that retransmitted never do: they are not typical. If
        that leaves none, there are no samples, since the rest would understate the traffic.
        """
        picks = [(each, pick, self._path(each)) for each, pick in self._picks if not each.foreign]
        missing = sum(pick.estimate for _, pick, path in picks if not path)
        others = [p for p in picks if p[2] and not self._own_path(p[0].connection.flow)]
        stand_ins = [p for p in others if p[0].traced] or others
        if missing and not stand_ins:
            return
        raised = 1 + missing / sum(pick.estimate for _, pick, _ in stand_ins) if missing else 1
        for entry in picks:
            candidate, pick, path = entry
            if path:
                now, service = candidate.connection, scope.service(candidate.connection.flow)
                weight = pick.weight * scale * (raised if entry in stand_ins else 1)
                rtt, least = (now.rtt, now.min_rtt) if now.min_rtt else (None, None)
                measured = (ts, host, now.flow, path.hops, pick.size, weight, rtt, least)
                yield Sample(*measured, service, path.wire, path.uncertain, path.rationed)

    def _path(self, candidate: Candidate) -> Traced | None:
        connection = candidate.connection
        return (
            candidate.traced or self._own_path(connection.flow) or self._memory.recall(connection)
        )

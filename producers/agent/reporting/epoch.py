"""One epoch's flows, and the events that it ends in. No I/O."""

from collections.abc import Iterator
from functools import partial

from dropvote import limits
from dropvote.events import Flow, Path, Retransmission
from producers.agent.reporting.flows import Counts, FlowState
from producers.agent.reporting.memory import PathMemory
from producers.agent.reporting.samples import Samples
from producers.agent.settings import Settings
from producers.agent.tracing.tracer import Traced
from producers.kernel.namespace import Namespace


class Epoch:
    """`number` counts the agent's epochs, which a clock that is set back leaves in order."""

    def __init__(self, settings: Settings, memory: PathMemory, number: int, start: int) -> None:
        self._settings, self._memory = settings, memory
        self.number, self.start, self.end = number, start, start + settings.epoch
        self.counted = False  # its census has been taken
        self.flows: dict[Flow, FlowState] = {}
        self.samples = Samples(settings.samples, memory, partial(_own_path, self.flows))
        # Of the flows that were timing out as it began: the fewest hops that each has shown since.
        self.stalled: dict[Flow, int | None] = {}

    @property
    def crowded(self) -> bool:
        """Say whether the room that is left is for established flows, and not for a port scan."""
        return 2 * len(self.flows) >= limits.MAX_FLOWS_PER_HOST

    def within(self, ts: float) -> float:
        """The census ends an epoch, a moment after the clock does."""
        return min(max(ts, self.start), self.end - 0.001)

    def came_after_census(self, flow: Flow) -> bool:
        """The census finds every flow that has retransmitted, so any other did so after it."""
        return self.counted and flow not in self.flows

    def open(self, namespace: Namespace, flow: Flow) -> FlowState | None:
        """Start to follow a flow, unless there are too many."""
        if len(self.flows) >= limits.MAX_FLOWS_PER_HOST:
            return None
        state = self.flows[flow] = FlowState(namespace, flow, self._settings.scope.service(flow))
        return state

    def path(self, state: FlowState, ts: float) -> Iterator[Path]:
        """Yield the flow's path, once."""
        if (traced := state.traced) and not state.path_sent:
            state.path_sent = True
            ends = (self.within(ts), self._settings.host, state.flow)
            yield Path(*ends, traced.hops, state.service, traced.wire, traced.uncertain)

    def reports(self, ts: float) -> Iterator[Retransmission | Path]:
        """After the census, yield the events that are ready and have not been given before."""
        for state in self.flows.values():
            if not (state.reported or state.foreign) and (counts := self._counts(state)):
                state.reported = True
                yield state.event(ts, self._settings.host, counts)
            if state.reported:
                yield from self.path(state, ts)

    def recall_paths(self) -> None:
        """Give untraced flows their remembered paths, but not those that lost data."""
        for state in self.flows.values():
            if state.counts().lost:
                self._memory.forget(state.flow)
            elif state.lasting and state.reported and not state.traced:
                state.traced = self._memory.recall(state.lasting)

    def fewest_hops(self, flow: Flow) -> int | None:
        """Give the length of a stalled flow's shortest trace."""
        traced, before = _own_path(self.flows, flow), self.stalled.get(flow)
        if traced is None or before is None:
            return len(traced.hops) if traced else before
        return min(before, len(traced.hops))

    def _counts(self, state: FlowState) -> Counts | None:
        counts = state.counts()
        if not self._settings.spurious and counts.spurious:
            counts = Counts(counts.lost, counts.segments, 0)
        return counts if counts.retransmitted else self._stall(state)

    def _stall(self, state: FlowState) -> Counts | None:
        """Count a flow that sent no data again, but is stuck, as having lost all that it tried."""
        traced, lasting = state.traced, state.lasting
        if not traced or (state.usage and state.usage.segments):
            return None
        short = self._memory.stops_short(state.flow, traced)
        if lasting and lasting.timeouts and not lasting.connecting:
            # A whole path after a shorter one shows the hole gone, and the flow only waiting.
            stuck = short or len(traced.hops) == self.fewest_hops(state.flow)
        else:
            # A server that is down, or filters the port, is as far away as ever.
            stuck = short and bool(state.syn_retries or (lasting and lasting.connecting))
        tries = max(1, state.syn_retries)
        return Counts(tries, tries, 0) if stuck else None


def _own_path(flows: dict[Flow, FlowState], flow: Flow) -> Traced | None:
    """Not a method: the samples would then hold their epoch in a cycle, long after its end."""
    state = flows.get(flow)
    return state.traced if state else None

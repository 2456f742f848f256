"""One epoch's flows, and the events that it ends in. No I/O."""

from collections.abc import Callable, Iterator
from functools import partial

from dropvote import limits
from dropvote.events import Flow, Path, Retransmission
from producers.agent.reporting.bursts import Run
from producers.agent.reporting.flows import Counts, FlowState
from producers.agent.reporting.memory import PathMemory
from producers.agent.reporting.samples import Samples
from producers.agent.settings import Settings
from producers.agent.tracing.tracer import Traced
from producers.kernel.namespace import Namespace
from producers.packets.replies import IcmpError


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
        self._runs: dict[Flow, Run] = {}  # of the epoch before, which may go on in this one

    def following(self, start: int) -> "Epoch":
        epoch = Epoch(self._settings, self._memory, self.number + 1, start)
        epoch._runs = {
            flow: state.run._replace(stuck=bool(state.stalled))
            for flow, state in self.flows.items()
            if state.run and (state.run.open_until > start or state.stalled or state.unanswered)
        }
        return epoch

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
        state.run = self._runs.pop(flow, None)
        return state

    def discount_unsent(self, unsent: int) -> None:
        """Take the census's count of failed retransmissions, of which some kernels sight none.

        Those that were not sighted belong to the sockets that count more than was sighted.
        """
        unseen = unsent - sum(state.unsent for state in self.flows.values())
        for state in self.flows.values() if unseen > 0 else ():
            if state.usage:
                seen = state.sighted + state.syn_retries + state.unsent
                state.unsent += max(0, min(unseen, state.usage.retransmitted - seen))
                state.stalled = state.stalled and (state.sighted > 0 or not state.unsent)

    def path(self, state: FlowState, ts: float) -> Iterator[Path]:
        """Yield the flow's path, once for each trace."""
        if (traced := state.traced) and not (state.path_sent or state.sizing):
            state.path_sent = True
            ends = (self.within(ts), self._settings.host, state.flow)
            marks = (traced.wire, traced.uncertain, traced.rationed)
            sized = traced.sized._asdict() if traced.sized else {}
            yield Path(*ends, traced.hops, state.service, *marks, retraced=state.retraced, **sized)

    def reports(
        self, ts: float, error_about: Callable[[Flow], IcmpError | None]
    ) -> Iterator[Retransmission | Path]:
        """After the census, yield the events that are ready and have not been given before."""
        for state in self.flows.values():
            if not (state.reported or state.foreign) and (counts := self._counts(state)):
                state.reported = True
                wire = state.traced and state.traced.wire
                icmp = error_about(state.flow) or (error_about(wire) if wire else None)
                yield state.event(ts, self._settings.host, counts, icmp)
            if state.reported:
                yield from self.path(state, ts)

    def recall_paths(self) -> None:
        """After the last trace, give untraced flows that lost no data their remembered paths."""
        for state in self.flows.values():
            state.sizing = False  # there is no more time for that
            if state.counts().lost:
                self._memory.forget(state.flow)
            elif state.lasting and state.reported and not state.traced:
                state.traced = self._memory.recall(state.lasting)

    def fewest_hops(self, flow: Flow) -> int | None:
        """Give the fewest hops that a stalled flow's probes have reached since it stalled."""
        reaches = (_reach(_own_path(self.flows, flow)), self.stalled.get(flow))
        return min((each for each in reaches if each is not None), default=None)

    def _counts(self, state: FlowState) -> Counts | None:
        counts = state.counts()
        if not self._settings.spurious and counts.spurious:
            counts = counts._replace(
                retransmitted=counts.retransmitted - counts.spurious, spurious=0
            )
        return counts if counts.retransmitted else self._stall(state)

    def _stall(self, state: FlowState) -> Counts | None:
        """Count a flow that is stuck, and backed off all through the epoch, as having lost one."""
        traced, lasting = state.traced, state.lasting
        if (
            not (traced and lasting and lasting.timeouts)
            or state.unsent
            or (state.usage and state.usage.segments)
        ):
            return None
        # A whole path after a shorter one shows the hole gone, and the flow only waiting.
        if traced.whole and _reach(traced) != self.fewest_hops(state.flow):
            return None
        return Counts(1, 1, 0, int(lasting.connecting))


def _reach(traced: Traced | None) -> int | None:
    """Give the hops that the flow's own packets get past, where the trace tells."""
    if not traced or traced.rationed:
        return None
    if traced.loops:
        return 0
    return traced.sized.sized_hops if traced.sized else len(traced.hops)


def _own_path(flows: dict[Flow, FlowState], flow: Flow) -> Traced | None:
    """Not a method: the samples would then hold their epoch in a cycle, long after its end."""
    state = flows.get(flow)
    return state.traced if state else None

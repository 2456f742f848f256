"""The agent's main line: a retransmission is counted, its flow traced once an epoch, both sent."""

import asyncio
import time
from collections.abc import Callable, Coroutine

from dropvote.events import Flow, Heartbeat, Path, SlowPath, epoch_of
from producers.agent.counters import Counters, Skip, Skipped
from producers.agent.publishing.batching import Batcher
from producers.agent.publishing.outputs import Output
from producers.agent.settings import Settings
from producers.agent.tracing.budget import Budget
from producers.agent.tracing.nat import Nat
from producers.agent.tracing.prober import Pace, Prober
from producers.agent.tracing.tracer import Traced, Tracer
from producers.agent.watching.admission import Admission
from producers.agent.watching.flows import Flows, FlowState
from producers.agent.watching.namespaces import Namespaces
from producers.agent.watching.segments import SegmentCounts
from producers.kernel.namespace import Namespace
from producers.kernel.sockdiag import Connection
from producers.sources.sighting import Sighting

# A trace ends this many seconds after its retransmission, or after that one's epoch.
_TRACE_TIME, _OVERTIME = 1.7, 0.35


class Watch:
    """Runs in an event loop. Nothing in it blocks."""

    def __init__(
        self,
        settings: Settings,
        namespaces: Namespaces,
        output: Output,
        counters: Counters,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self._settings, self._namespaces = settings, namespaces
        self._counters, self._clock = counters, clock
        self._budget = Budget(settings.trace_rate)
        nat = Nat(namespaces.host, settings.conntrack)
        self._tracer = Tracer(settings, namespaces, nat, Prober(counters))
        self._admission = Admission(settings.scope, settings.vips, nat)
        self._segments = SegmentCounts(self._admission.may_admit, settings.spurious)
        self._segments.take_census(namespaces)
        self._flows = Flows(settings.host, self._segments)
        self._batcher = Batcher(output, settings.epoch, self._flows.report)
        self._slow: set[Flow] = set()
        self._tasks: set[asyncio.Task[None]] = set()
        self._epoch_start = epoch_of(clock(), settings.epoch)

    def on_sighting(self, sighting: Sighting) -> None:
        self._counters.seen += sighting.retransmitted
        skip = self._record(sighting)
        untraced = sighting.retransmitted - (skip is None)
        self._counters.skipped[skip or Skip.ALREADY_TRACED] += untraced

    def patience(self) -> float:
        """Give the seconds for which no sighting could start a trace, so none is urgent."""
        return self._budget.wait()

    def on_slow(self, connection: Connection) -> None:
        now, flow = self.turn_epoch(), connection.flow
        namespace = self._namespaces.owner(flow)
        if flow in self._slow or not namespace or self._admission.refusal(namespace, flow):
            return
        # Drops come first: slow flows leave them half of the budget.
        if self._budget.reserve(leaving=self._budget.slots // 2):
            self._slow.add(flow)
            self._start(self._trace_slow(namespace, flow, now, connection.rtt))

    def turn_epoch(self) -> float:
        """Close the epoch if the clock has left it, in either direction, and give the time."""
        now = self._clock()
        if not 0 <= now - self._epoch_start < self._settings.epoch:
            self._close_epoch(self._epoch_start + self._settings.epoch - 0.001)
            self._epoch_start = epoch_of(now, self._settings.epoch)
        return now

    async def finish(self) -> None:
        """Let the traces under way end, and send all that is left."""
        if self._tasks:
            await asyncio.wait(self._tasks)
        self._close_epoch(self.turn_epoch())

    def _close_epoch(self, ts: float) -> None:
        reports = list(self._flows.report(last=True))
        segments = self._segments.take_census(self._namespaces)
        self._batcher.flush(*reports, Heartbeat(ts, self._settings.host, segments))
        self._slow.clear()

    def _record(self, sighting: Sighting) -> Skip | None:
        """Count a retransmission and start its trace, or say why not."""
        now, flow = self.turn_epoch(), sighting.flow
        state = self._flows.states.get(flow)
        namespace = state.namespace if state else self._namespaces.owner(flow)
        if namespace is None:
            return Skip.OTHER_NAMESPACE
        if not (sighting.established and sighting.sent):
            self._flows.discount(flow, sighting.retransmitted)
            return Skip.NOT_SENT if sighting.established else Skip.NOT_ESTABLISHED
        if state is None:
            if refusal := self._admission.refusal(namespace, flow):
                return refusal
            if self._flows.full:
                return Skip.TOO_MANY_FLOWS
            state = FlowState(namespace, self._settings.scope.service(flow))
            self._flows.states[flow] = state
        if state.skip in (Skip.OUTSIDE_CIDR, Skip.LOCAL):
            return state.skip
        self._flows.add(flow, state, sighting.retransmitted, now)
        self._batcher.expect(now)
        if state.skip:
            return state.skip
        if not self._budget.reserve():
            return Skip.RATE_LIMITED
        state.skip = Skip.ALREADY_TRACED
        self._start(self._trace_drop(state, flow, state.ts))
        return None

    def _start(self, trace: Coroutine[None, None, None]) -> None:
        task = asyncio.create_task(trace)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _trace_drop(self, state: FlowState, flow: Flow, ts: float) -> None:
        try:
            hops, wire, uncertain = await self._trace(state.namespace, flow, ts)
        except Skipped as skipped:
            state.skip = skipped.reason
            self._counters.skipped[skipped.reason] += 1
            if skipped.reason in (Skip.OUTSIDE_CIDR, Skip.LOCAL):
                self._flows.withdraw(flow)
            return
        self._counters.traced += 1
        path = Path(ts, self._settings.host, flow, hops, state.service, wire, uncertain)
        if self._settings.spurious or state.reports:
            self._batcher.add(path)
        else:
            state.held = path  # it would vote by itself

    async def _trace_slow(self, namespace: Namespace, flow: Flow, ts: float, rtt: float) -> None:
        try:
            hops, wire, uncertain = await self._trace(namespace, flow, ts, rtt)
        except Skipped:
            return
        self._counters.traced_slow += 1
        host, service = self._settings.host, self._settings.scope.service(flow)
        self._batcher.add(SlowPath(ts, host, flow, hops, rtt, service, wire, uncertain))

    async def _trace(self, namespace: Namespace, flow: Flow, ts: float, rtt: float = 0) -> Traced:
        """Trace on a slot of the budget that is already reserved. Raises Skipped."""
        epoch_end = epoch_of(ts, self._settings.epoch) + self._settings.epoch
        left = min(ts + _TRACE_TIME, epoch_end + _OVERTIME) - self._clock()
        deadline = asyncio.get_running_loop().time() + min(left, _TRACE_TIME)
        started = False

        def on_start() -> None:
            nonlocal started
            started = True
            self._budget.spend()

        try:
            return await self._tracer.trace(namespace, flow, Pace(deadline, rtt), on_start)
        finally:
            if not started:
                self._budget.release()

"""Decides when each flow is traced, and files the result."""

import asyncio
from collections.abc import Callable
from functools import partial

from dropvote.events import Event, Flow, SlowPath
from producers.agent.budget import Budget
from producers.agent.counters import Counters, Skip, Skipped
from producers.agent.reporting.epoch import Epoch
from producers.agent.reporting.flows import FlowState
from producers.agent.reporting.memory import PathMemory
from producers.agent.reporting.samples import Candidate
from producers.agent.reporting.schedule import Job, Need, Schedule
from producers.agent.settings import Settings
from producers.agent.tracing.prober import Pace
from producers.agent.tracing.tracer import Traced, Tracer
from producers.kernel.namespace import Namespace
from producers.kernel.netlink.sockdiag import Connection

# A trace ends this many seconds after it starts. At an epoch's end it has only the overtime.
_TRACE_TIME, _OVERTIME = 1.7, 0.35


class Traces:
    """Runs in an event loop. Paths that need not wait for the epoch's end go to `publish`."""

    def __init__(
        self,
        settings: Settings,
        tracer: Tracer,
        memory: PathMemory,
        counters: Counters,
        publish: Callable[[Event], None],
        clock: Callable[[], float],
    ) -> None:
        self._settings, self._tracer, self._memory = settings, tracer, memory
        self._counters, self._publish, self._clock = counters, publish, clock
        self.budget = Budget(settings.trace_rate)
        self.schedule = Schedule(self.budget, settings.trace_rate)

    def at_once(self, epoch: Epoch, state: FlowState) -> bool:
        """Trace a flow before it is known to have lost anything, if the budget is ample."""
        if epoch.counted or self._memory.knows(state.flow) or not self.schedule.reserve_spare():
            return False
        state.skip = Skip.ALREADY_TRACED
        self.schedule.run(epoch.number, self._trace_flow(epoch, state))
        return True

    def in_turn(self, epoch: Epoch, state: FlowState, need: Need) -> None:
        if not state.skip and (state.need is None or need < state.need):
            state.need = need
            self.schedule.add(epoch.number, need, partial(self._start_flow, epoch, state))

    def sample(self, epoch: Epoch, candidate: Candidate) -> None:
        if not candidate.asked:
            candidate.asked = True
            start = partial(self._start_sample, epoch, candidate)
            self.schedule.add(epoch.number, Need.SAMPLE, start)

    def slow(self, epoch: Epoch, namespace: Namespace, connection: Connection) -> bool:
        if not self.schedule.reserve_spare():
            return False
        self.schedule.run(epoch.number, self._trace_slow(epoch, namespace, connection))
        return True

    def release_path(self, epoch: Epoch, state: FlowState, ts: float) -> None:
        """Publish a path once the flow is sure to be reported: it would vote by itself."""
        if self._settings.spurious and state.traced and (state.sighted or state.counts().lost):
            for path in epoch.path(state, ts):
                self._publish(path)

    def _start_flow(self, epoch: Epoch, state: FlowState) -> Job | None:
        if state.skip:
            return None
        state.skip = Skip.ALREADY_TRACED
        return self._trace_flow(epoch, state)

    def _start_sample(self, epoch: Epoch, candidate: Candidate) -> Job | None:
        state = epoch.flows.get(candidate.connection.flow)
        if state and state.skip is Skip.ALREADY_TRACED:
            return None
        if state and not state.skip:
            state.skip = Skip.ALREADY_TRACED
            return self._trace_flow(epoch, state)
        return self._trace_sample(epoch, candidate)

    async def _trace_flow(self, epoch: Epoch, state: FlowState) -> None:
        ts = self._clock()
        try:
            state.traced = await self._trace(epoch, state.namespace, state.flow)
        except Skipped as skipped:
            state.skip = skipped.reason
            self._counters.skipped[skipped.reason] += 1
            return
        self._counters.traced += 1
        self._memory.learn(state.flow, state.traced, state.socket())
        self.release_path(epoch, state, ts)

    async def _trace_sample(self, epoch: Epoch, candidate: Candidate) -> None:
        namespace, flow = candidate.namespace, candidate.connection.flow
        try:
            candidate.traced = await self._trace(epoch, namespace, flow)
        except Skipped as skipped:
            candidate.foreign = skipped.reason in (Skip.OUTSIDE_CIDR, Skip.LOCAL)
            return
        self._counters.traced_samples += 1
        lasting = candidate.connection if candidate.lasting else None
        self._memory.learn(flow, candidate.traced, lasting)

    async def _trace_slow(self, epoch: Epoch, namespace: Namespace, slow: Connection) -> None:
        ts, flow = epoch.within(self._clock()), slow.flow
        try:
            traced = await self._trace(epoch, namespace, flow, slow.rtt)
        except Skipped:
            return
        self._counters.traced_slow += 1
        measured = (ts, self._settings.host, flow, traced.hops, slow.rtt)
        service = self._settings.scope.service(flow)
        self._publish(SlowPath(*measured, service, traced.wire, traced.uncertain))

    async def _trace(self, epoch: Epoch, owner: Namespace, flow: Flow, rtt: float = 0) -> Traced:
        """Trace on a slot of the budget that is already reserved. Raises Skipped."""
        left = min(_TRACE_TIME, max(0, epoch.end - self._clock()) + _OVERTIME)
        pace, started = Pace(asyncio.get_running_loop().time() + left, rtt), False

        def on_start() -> None:
            nonlocal started
            started = True
            self.budget.spend()

        try:
            return await self._tracer.trace(owner, flow, pace, on_start)
        finally:
            if not started:
                self.budget.release()

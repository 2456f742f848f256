"""Decides when each flow is traced, and files the result."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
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
from producers.agent.tracing.rations import Rations
from producers.agent.tracing.sizing import SMALL
from producers.agent.tracing.tracer import Traced, Tracer
from producers.kernel.namespace import Namespace
from producers.kernel.netlink.sockdiag import Connection

_TRACE_TIME = 4.0  # seconds, which only a trace that waits for the switches' replies takes
_LAST_START = 1.1  # seconds after an epoch's end, by which its last traces have started
_OVERTIME = 0.35  # seconds after that, by which they have ended
_SAVING = 3.0  # seconds before an epoch's end, in which scarce replies are left for its samples
_TROUBLED = 0.3  # seconds of retransmissions, after which a flow may be stalled


class Traces:
    """Runs in an event loop. Paths that need not wait for the epoch's end go to `publish`."""

    def __init__(
        self,
        settings: Settings,
        tracer: Tracer,
        rations: Rations,
        memory: PathMemory,
        counters: Counters,
        publish: Callable[[Event], None],
        clock: Callable[[], float],
    ) -> None:
        self._settings, self._tracer, self._memory = settings, tracer, memory
        self._counters, self._publish, self._clock = counters, publish, clock
        self.budget = Budget(settings.trace_rate)
        self.schedule = Schedule(self.budget, settings.trace_rate, rations)
        self.last_start = min(_LAST_START, settings.epoch / 3)

    def at_once(self, epoch: Epoch, state: FlowState) -> bool:
        """Trace a flow before it is known to have lost anything, if the budget is ample."""
        if epoch.counted or self._memory.knows(state.flow):
            return False
        if (state.run and state.run.seconds > _TROUBLED) or not self.schedule.reserve_spare():
            return False
        state.skip = Skip.ALREADY_TRACED
        self.schedule.run(epoch.number, self._trace_flow(epoch, state))
        return True

    def in_turn(self, epoch: Epoch, state: FlowState, need: Need) -> None:
        if not state.skip and (state.need is None or need < state.need):
            state.need = need
            self.schedule.add(epoch.number, need, partial(self._start_flow, epoch, state))

    def stalled(self, epoch: Epoch, state: FlowState, need: Need) -> None:
        """Trace a stalled flow, even if it has been: that may have been before the fault."""
        if not state.traced_stalled and state.skip is Skip.ALREADY_TRACED:
            state.skip = state.need = None
        state.traced_stalled = True
        self.in_turn(epoch, state, need)

    def prepare(self, epoch: Epoch, candidate: Candidate) -> None:
        """Learn the path of an earlier epoch's pick, in case it is picked in this one too."""

        def start() -> Job | None:
            known = self._memory.knows(candidate.connection.flow)
            return None if known or epoch.counted else self._trace_sample(epoch, replace(candidate))

        self.schedule.add(epoch.number, Need.NEXT_SAMPLE, start)

    def begin(self, epoch: Epoch) -> None:
        if self._settings.samples:
            saving = min(_SAVING, self._settings.epoch / 3)
            self.schedule.save_replies(epoch.end - saving - self._clock())

    def sample(self, epoch: Epoch, candidates: list[Candidate]) -> None:
        need = self.schedule.need_of_samples()
        for candidate in candidates:
            if not candidate.asked:
                candidate.asked = True
                self.schedule.add(epoch.number, need, partial(self._start_sample, epoch, candidate))

    def slow(self, epoch: Epoch, namespace: Namespace, connection: Connection) -> bool:
        if not self.schedule.reserve_spare():
            return False
        self.schedule.run(epoch.number, self._trace_slow(epoch, namespace, connection))
        return True

    def release_path(self, epoch: Epoch, state: FlowState, ts: float) -> None:
        """Publish a path once the flow is sure to be reported: it would vote by itself."""
        if (
            self._settings.spurious
            and state.traced
            and (state.sighted or state.counts().retransmitted)
        ):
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
        ts, stalled = self._clock(), state.traced_stalled or state.unanswered
        try:
            traced = await self._trace(epoch, state.namespace, state.flow, stalled=stalled)
        except Skipped as skipped:
            state.skip = skipped.reason
            self._counters.skipped[skipped.reason] += 1
            return
        self._counters.traced += 1
        traced = self._memory.learn(state.flow, traced, state.socket())
        if state.traced and (traced.rationed or not stalled):
            return  # its other trace says more
        state.retraced = state.traced is not None
        state.traced, state.path_sent = traced._replace(repeatable=None), False
        if stalled and state.stalled and traced.whole and state.packet_size > SMALL:
            state.sizing = True
            self.schedule.add(epoch.number, Need.SIZE, lambda: self._size(epoch, state, traced))
        self.release_path(epoch, state, ts)

    async def _size(self, epoch: Epoch, state: FlowState, traced: Traced) -> None:
        ts = self._clock()
        with self._slot() as on_start:
            sized = await self._tracer.size(traced, state.packet_size, self._pace(epoch), on_start)
        state.traced, state.sizing = traced._replace(sized=sized, repeatable=None), False
        self.release_path(epoch, state, ts)

    async def _trace_sample(self, epoch: Epoch, candidate: Candidate) -> None:
        namespace, flow = candidate.namespace, candidate.connection.flow
        try:
            traced = await self._trace(epoch, namespace, flow)
        except Skipped as skipped:
            candidate.foreign = skipped.reason in (Skip.OUTSIDE_CIDR, Skip.LOCAL)
            return
        self._counters.traced_samples += 1
        lasting = candidate.connection if candidate.lasting else None
        candidate.traced = self._memory.learn(flow, traced, lasting)

    async def _trace_slow(self, epoch: Epoch, namespace: Namespace, slow: Connection) -> None:
        ts, flow = epoch.within(self._clock()), slow.flow
        try:
            traced = await self._trace(epoch, namespace, flow, slow.rtt)
        except Skipped:
            return
        self._counters.traced_slow += 1
        measured = (ts, self._settings.host, flow, traced.hops, slow.rtt)
        service = self._settings.scope.service(flow)
        uncertain = traced.uncertain or self._memory.wandering
        self._publish(SlowPath(*measured, service, traced.wire, uncertain, traced.rationed))

    async def _trace(
        self, epoch: Epoch, owner: Namespace, flow: Flow, rtt: float = 0, stalled: bool = False
    ) -> Traced:
        """Raises Skipped."""
        with self._slot() as on_start:
            return await self._tracer.trace(owner, flow, self._pace(epoch, rtt), on_start, stalled)

    def _pace(self, epoch: Epoch, rtt: float = 0) -> Pace:
        left = max(0, epoch.end + self.last_start - self._clock()) + _OVERTIME
        return Pace(asyncio.get_running_loop().time() + min(_TRACE_TIME, left), rtt)

    @contextmanager
    def _slot(self) -> Iterator[Callable[[], None]]:
        """Give what spends a reserved slot of the budget. If that is not called, it is released."""
        started = False

        def on_start() -> None:
            nonlocal started
            started = True
            self.budget.spend()

        try:
            yield on_start
        finally:
            if not started:
                self.budget.release()

"""From a flow to its path, which is right, or marked uncertain, or refused with the reason."""

import logging
from collections.abc import Callable
from typing import NamedTuple

from dropvote.events import Flow, Hops
from producers.agent.counters import Skip, Skipped
from producers.agent.settings import Settings
from producers.agent.tracing.nat import Nat
from producers.agent.tracing.plan import Plan
from producers.agent.tracing.planner import Planner
from producers.agent.tracing.prober import Pace, Prober
from producers.agent.tracing.rehash import Rehashes
from producers.agent.tracing.sizing import Sized
from producers.agent.tracing.trace import Trace
from producers.agent.watching.namespaces import Namespaces
from producers.kernel.namespace import Namespace

log = logging.getLogger(__name__)

_NO_TUNNEL = "the agent cannot follow a flow to %s into its tunnel. `dropvote doctor` says more"


class Traced(NamedTuple):
    hops: Hops
    wire: Flow | None  # where it differs from the flow
    uncertain: bool
    lasting: bool = True  # the flow keeps to it, until its socket counts a rehash or routes change
    rationed: bool = False
    short: bool = False  # an earlier trace to the same address got further
    loops: bool = False
    hashed: bool = False  # it depends on the socket's hash
    sized: Sized | None = None
    repeatable: tuple[Plan, Trace] | None = None  # of a stalled flow, for larger probes

    @property
    def whole(self) -> bool:
        """Whether nothing shows that it ends anywhere but at the destination."""
        return bool(self.hops) and not (self.rationed or self.short or self.loops)


class Tracer:
    """Make one for an agent, in its event loop."""

    def __init__(
        self, settings: Settings, namespaces: Namespaces, nat: Nat, prober: Prober
    ) -> None:
        self._namespaces, self._prober = namespaces, prober
        self._planner = Planner(settings, namespaces.host, nat)
        self.rehashes = Rehashes()
        self._warned: set[object] = set()

    async def trace(
        self, owner: Namespace, flow: Flow, pace: Pace, on_start: Callable[[], None], stalled: bool
    ) -> Traced:
        """Trace a flow, calling `on_start` once the first probes are out. Raises Skipped.

        The flow may be idle or closed.
        """
        try:
            return await self._trace(owner, flow, pace, on_start, stalled)
        except OSError as error:
            self._warn_once(error.errno, "cannot trace a flow to %s: %s", flow.dst, error.strerror)
            raise Skipped(Skip.NO_ROUTE) from None
        except Skipped as skipped:
            if skipped.reason == Skip.TUNNEL:
                self._warn_once(skipped.reason, _NO_TUNNEL, flow.dst)
            raise

    async def size(
        self, traced: Traced, size: int, pace: Pace, on_start: Callable[[], None]
    ) -> Sized | None:
        """Probe a stalled flow's path with packets of `size` bytes. None: it cannot tell."""
        if not traced.repeatable:
            return None
        plan, trace = traced.repeatable
        if plan.namespace.closed:
            return None
        try:
            return await self._prober.size(plan, trace, size, pace, on_start)
        except OSError:
            return None

    async def _trace(
        self, owner: Namespace, flow: Flow, pace: Pace, on_start: Callable[[], None], stalled: bool
    ) -> Traced:
        planned = await self._planner.plan(owner, flow, pace.deadline)
        plan, hashed, history, may_be_tunnelled = planned
        rehashed = False

        def started() -> None:
            nonlocal rehashed
            on_start()
            # Only now, since reading its counters may wait for the socket's lock.
            if hashed and (history is None or history.is_right is None):
                rehashed = self.rehashes.possible(owner.connection(flow))

        trace = await self._prober.trace(plan, pace, started, stalled)
        hops = trace.hops(vip=flow.dst)
        if not hops and self._namespaces.holds(plan.wire.dst):
            raise Skipped(Skip.LOCAL)  # it went to a container here, not into a black hole
        if not hops and may_be_tunnelled:
            raise Skipped(Skip.TUNNEL)
        wire = trace.flow if trace.flow != flow else None
        lasting = (not history or history.is_current) and (self.rehashes.counted or not hashed)
        ending = (trace.rationed, trace.stops_short, trace.loops)
        traced = Traced(hops, wire, plan.uncertain or rehashed, lasting, *ending, hashed)
        return traced._replace(repeatable=(plan, trace)) if stalled else traced

    def _warn_once(self, kind: object, *message: object) -> None:
        log.log(logging.DEBUG if kind in self._warned else logging.WARNING, *message)
        self._warned.add(kind)

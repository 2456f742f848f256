"""From a flow to its path: where it really goes, how it leaves the host, and whether to probe."""

import logging
from asyncio import get_running_loop
from collections.abc import Callable
from typing import NamedTuple

from dropvote.events import Flow, Hops
from producers.agent.counters import Skip, Skipped
from producers.agent.recent import Recent
from producers.agent.settings import Settings
from producers.agent.tracing.nat import Nat
from producers.agent.tracing.prober import Pace, Plan, Prober, overhear
from producers.agent.watching.namespaces import Namespaces
from producers.kernel.namespace import Namespace
from producers.kernel.sockdiag import Connection
from producers.packets.replies import Segment

log = logging.getLogger(__name__)

# With at most this many bytes in flight, a random sequence number misses them 65,535 times in
# 65,536. With more, the flow is busy, and its next packet soon shows which numbers to avoid.
_SMALL_WINDOW = 65_536
_BUSY_GAP = 0.002  # seconds: the most between a busy flow's packets
_OVERHEAR = 0.45  # seconds: long enough for the retransmission that follows a first timeout


class Traced(NamedTuple):
    hops: Hops
    wire: Flow | None  # where it differs from the flow
    uncertain: bool


class Tracer:
    def __init__(
        self, settings: Settings, namespaces: Namespaces, nat: Nat, prober: Prober
    ) -> None:
        self._settings, self._namespaces, self._nat, self._prober = (
            settings,
            namespaces,
            nat,
            prober,
        )
        self._rehashes: Recent[int, int] = Recent(4096)
        self._errors: set[int | None] = set()  # each kind is a warning only once

    async def trace(
        self, owner: Namespace, flow: Flow, pace: Pace, on_start: Callable[[], None]
    ) -> Traced:
        """Trace a flow, calling `on_start` once the first probes are out. Raises Skipped."""
        doubtful_label = False

        def started() -> None:
            nonlocal doubtful_label
            on_start()
            doubtful_label = needs_label and self._doubts_label(plan.sample, owner.connection(flow))

        try:
            _check_alive(owner)
            needs_label = ":" in flow.dst and self._settings.flow_labels and owner.labels_flows()
            plan = await self._plan(owner, flow, pace.deadline, needs_label)
            trace = await self._prober.trace(plan, pace, started)
        except OSError as error:
            level = logging.DEBUG if error.errno in self._errors else logging.WARNING
            log.log(level, "cannot trace a flow to %s: %s", flow.dst, error.strerror)
            self._errors.add(error.errno)
            raise Skipped(Skip.NO_ROUTE) from None
        hops = trace.hops(vip=flow.dst)
        if not hops and self._namespaces.holds(plan.wire.dst):
            raise Skipped(Skip.LOCAL)  # it went to a container here, not into a black hole
        wire = trace.flow if trace.flow != flow else None
        return Traced(hops, wire, doubtful_label or plan.egress.encapsulated)

    async def _plan(self, owner: Namespace, flow: Flow, deadline: float, needs_label: bool) -> Plan:
        """Work out probes that pass for the flow's data."""
        start, entering, leaving = self._nat.follow(owner, flow)
        wire = await self._aim(leaving)
        _check_alive(owner)
        connection = owner.connection(flow, counters=False)
        with start.entered():
            egress = start.routes.egress(entering, wire, connection, forwarded=start is not owner)
        if egress is None:
            raise Skipped(Skip.LOCAL)
        host = self._namespaces.host
        through_host = start is not host and host.routes.is_gateway(wire.src, egress.link_address)

        async def listen(wait: float) -> Segment | None:
            segment = await overhear(start, egress.interface, leaving, wait, label=needs_label)
            _check_alive(owner)
            return segment

        longest = min(_OVERHEAR, (deadline - get_running_loop().time()) / 2)
        sample = None
        if connection and needs_label:
            sample = await listen(longest)
        elif connection and connection.queued > _SMALL_WINDOW:
            sample = await listen(_BUSY_GAP)
            # A stalled flow may have much queued and little in flight. Its lock is free to ask.
            stalled = None if sample else owner.connection(flow)
            if stalled and stalled.window > _SMALL_WINDOW:
                sample = await listen(longest)
        traffic_class = connection.traffic_class if connection else 0
        return Plan(start, egress, wire, sample, traffic_class, through_host)

    async def _aim(self, flow: Flow) -> Flow:
        """Give the five-tuple to probe. No probe is built for a flow that has not passed here."""
        vips = self._settings.vips
        wire = await vips.resolve(flow) if flow.dst in vips else flow
        if wire is None:
            raise Skipped(Skip.VIP_UNRESOLVED)
        if not self._settings.scope.may_probe(wire.dst):
            raise Skipped(Skip.OUTSIDE_CIDR)
        return wire

    def _doubts_label(self, sample: Segment | None, connection: Connection | None) -> bool:
        """Linux picks a new label after a timeout, so the lost segment may have had another."""
        if sample is None or connection is None:
            return True
        before = self._rehashes.get(connection.cookie, 0)
        self._rehashes[connection.cookie] = connection.rehashes
        return sample.label != 0 and (connection.timed_out or connection.rehashes > before)


def _check_alive(namespace: Namespace) -> None:
    if namespace.closed:  # the container ended while the trace waited
        raise Skipped(Skip.OTHER_NAMESPACE)

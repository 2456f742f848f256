"""From a flow to its path: where it really goes, how it leaves the host, and whether to probe."""

import logging
from asyncio import get_running_loop
from collections.abc import Callable
from typing import NamedTuple

from dropvote.events import Flow, Hops
from producers.agent.counters import Skip
from producers.agent.prober import Plan, Prober, overhear
from producers.agent.recent import Recent
from producers.agent.scope import Scope
from producers.agent.vips import Vips
from producers.kernel.namespace import Namespace
from producers.kernel.sockdiag import Connection

log = logging.getLogger(__name__)

# With at most this many bytes in flight, a random sequence number misses them 65,535 times in
# 65,536. With more, the flow is busy, and its next segment soon shows which numbers to avoid.
_SMALL_WINDOW = 65_536
_OVERHEAR = 0.45  # seconds: long enough for the retransmission that follows a first timeout


class Skipped(Exception):
    def __init__(self, reason: Skip) -> None:
        self.reason = reason


class Traced(NamedTuple):
    hops: Hops
    wire: Flow | None
    uncertain: bool


class Departure(NamedTuple):
    """Where probes start, and the flow as it enters and leaves that namespace's NAT."""

    namespace: Namespace
    flow: Flow
    wire: Flow


class Tracer:
    def __init__(
        self,
        host: Namespace,
        scope: Scope,
        vips: Vips,
        prober: Prober,
        *,
        conntrack: bool = True,
        flow_labels: bool = True,
    ) -> None:
        self._host, self._scope, self._vips, self._prober = host, scope, vips, prober
        self._conntrack, self._flow_labels = conntrack, flow_labels
        self._rehashes: Recent[int, int] = Recent(4096)
        self._warned = False

    def departure(self, namespace: Namespace, flow: Flow) -> Departure:
        """Follow a flow through the NAT of its container and of the host. Raises Skipped."""
        if not self._conntrack:
            return Departure(namespace, flow, flow)
        try:
            wire = namespace.translate(flow)
            # The host's NAT would let a container's probe out untranslated, as it is no valid
            # part of the connection. So such a flow's probes start after it, from the host.
            if namespace is not self._host and (outer := self._host.translate(wire)) != wire:
                return Departure(self._host, wire, outer)
        except OSError as error:
            if not self._warned:
                log.warning(
                    "cannot read the conntrack table (%s), so no flow is traced. Grant "
                    "CAP_NET_ADMIN, or pass --no-conntrack if this host does no NAT.",
                    error.strerror,
                )
            self._warned = True
            raise Skipped(Skip.NAT_UNKNOWN) from None
        return Departure(namespace, flow, wire)

    async def trace(
        self, owner: Namespace, flow: Flow, deadline: float, on_start: Callable[[], None]
    ) -> Traced:
        """Trace a flow, calling `on_start` once the first probes are out. Raises Skipped."""
        try:
            return await self._trace(owner, flow, deadline, on_start)
        except OSError as error:
            log.debug("cannot trace %s: %s", flow, error)
            raise Skipped(Skip.NO_ROUTE) from None

    async def _trace(
        self, owner: Namespace, flow: Flow, deadline: float, on_start: Callable[[], None]
    ) -> Traced:
        _check_alive(owner)
        connection = owner.sockets.find(flow)
        namespace, inner, leaving = self.departure(owner, flow)
        wire = await self._aim(leaving)
        _check_alive(owner)
        if wire != leaving and leaving.dst in namespace.addresses:
            raise Skipped(Skip.LOCAL)
        with namespace.entered():
            routed = leaving if wire == leaving else wire
            egress = namespace.routes.egress(inner, routed, connection, namespace is not owner)
        if egress is None:
            raise Skipped(Skip.LOCAL)
        if egress.link_address is None:
            on_start()  # the first hop is dead: the data gets no further than probes would
            return Traced((), wire if wire != flow else None, False)

        needs_label = ":" in wire.dst and self._flow_labels and owner.labels_flows()
        sample = None
        if connection and (needs_label or connection.window > _SMALL_WINDOW):
            wait = min(_OVERHEAR, (deadline - get_running_loop().time()) / 2)
            sample = await overhear(namespace, egress.interface, leaving, wait)
            _check_alive(owner)
        doubtful_label = needs_label and (
            not sample or not connection or (sample.label != 0 and self._relabelled(connection))
        )

        traffic_class, rtt = (connection.traffic_class, connection.rtt) if connection else (0, 0.0)
        plan = Plan(namespace, egress, wire, sample, traffic_class, rtt)
        trace = await self._prober.trace(plan, deadline, on_start)
        hops = trace.hops(() if namespace is self._host else self._host.addresses, flow.dst)
        wire = trace.flow
        return Traced(hops, wire if wire != flow else None, doubtful_label or egress.encapsulated)

    async def _aim(self, flow: Flow) -> Flow:
        """Give the five-tuple to probe. No probe is built for a flow that has not passed here."""
        wire = await self._vips.resolve(flow) if flow.dst in self._vips else flow
        if wire is None:
            raise Skipped(Skip.VIP_UNRESOLVED)
        if not self._scope.may_probe(wire.dst):
            raise Skipped(Skip.OUTSIDE_CIDR)
        return wire

    def _relabelled(self, connection: Connection) -> bool:
        """Linux picks a new label after a timeout, so the lost segment may have had another."""
        before = self._rehashes.get(connection.cookie, 0)
        self._rehashes[connection.cookie] = connection.rehashes
        return connection.timed_out or connection.rehashes > before


def _check_alive(namespace: Namespace) -> None:
    if namespace.closed:  # the container ended while the trace waited
        raise Skipped(Skip.OTHER_NAMESPACE)

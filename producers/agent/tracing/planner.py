"""Works out probes that pass for a flow's data: from its own packets, or else from the routes."""

import asyncio
from typing import NamedTuple

from dropvote.events import Flow
from producers.agent.counters import Skip, Skipped
from producers.agent.settings import Settings
from producers.agent.tracing.capture import Capture
from producers.agent.tracing.forecast import Doubt, Forecast, forecast
from producers.agent.tracing.nat import Departure, Nat
from producers.agent.tracing.plan import Egress, Plan
from producers.agent.tracing.prober import overhear
from producers.kernel.namespace import Namespace
from producers.kernel.netlink.sockdiag import Connection
from producers.packets.history import History, UnknownTunnel
from producers.packets.replies import Segment

# With at most this many bytes in flight, a random sequence number misses them 65,535 times in
# 65,536. With more, the flow is busy, and its next packet soon shows which numbers to avoid.
_SMALL_WINDOW = 65_536
_BUSY_GAP = 0.002  # seconds: the most between a busy flow's packets
_OVERHEAR = 0.45  # seconds: long enough for the retransmission that follows a first timeout
_LOOKS = (0.05, 0.25, 0.7)  # shares of that wait, between searches of the capture

# With one of these unsettled there is no telling even where the flow is headed.
_UNTRACEABLE = {
    Doubt.TUNNEL: Skip.TUNNEL,
    Doubt.NAT: Skip.NAT_UNKNOWN,
    Doubt.NEIGHBOUR: Skip.NO_ROUTE,
}


class Planned(NamedTuple):
    plan: Plan
    hashed: bool  # the way depends on the socket's hash
    history: History | None = None
    may_be_tunnelled: bool = False


class Planner:
    """Make it in an event loop."""

    def __init__(self, settings: Settings, host: Namespace, nat: Nat) -> None:
        self._settings, self._host, self._nat = settings, host, nat
        self._capture = Capture(host, settings.capture, settings.flow_labels)

    async def plan(self, owner: Namespace, flow: Flow, deadline: float) -> Planned:
        """Raises Skipped and OSError."""
        _check_alive(owner)
        departure = self._nat.follow(owner, flow)
        target = await self._aim(departure.leaving)
        _check_alive(owner)
        for namespace in {owner, self._host}:
            namespace.interfaces.refresh()
        # Probes to a backend that only a look-up knows pass for no packet that was ever sent.
        as_sent = target == departure.leaving
        if as_sent and (history := self._history(target)):
            return self._copy(owner, departure, history)

        connection = owner.connection(flow, counters=False)
        route = forecast(self._host, owner, departure, target, connection)
        doubts = route.doubts | self._flow_doubts(owner, departure, route, connection)
        for doubt in doubts - {Doubt.NEIGHBOUR}:
            self._capture.want(doubt)
        patience = min(_OVERHEAR, (deadline - asyncio.get_running_loop().time()) / 2)
        if connection and as_sent and self._capture.is_on and doubts - {Doubt.LABEL}:
            for share in _LOOKS:
                await asyncio.sleep(share * patience)
                _check_alive(owner)
                if history := self._history(target):
                    return self._copy(owner, departure, history)
            patience = 0
        for doubt, reason in _UNTRACEABLE.items():
            if doubt in doubts:
                raise Skipped(reason)

        needs_label, sample = Doubt.LABEL in doubts, None
        if connection and route.egress and patience > 0:
            listen = _Listener(owner, route.egress, departure.leaving, needs_label)
            sample = await listen.to(connection, patience)
            if needs_label and as_sent and not sample and (history := self._history(target)):
                return self._copy(owner, departure, history)  # it left before the tap was open
        plan = Plan(
            departure.namespace,
            route.egress,
            target,
            connection.traffic_class if connection else 0,
            route.through_host,
            sample.sequence if sample else None,
            sample.label if sample else 0,
            uncertain=bool(doubts - {Doubt.LABEL} if sample else doubts),
        )
        return Planned(plan, needs_label and plan.label != 0, None, route.may_be_tunnelled)

    async def _aim(self, flow: Flow) -> Flow:
        """Give the five-tuple to probe. No probe is built for a flow that has not passed here."""
        vips = self._settings.vips
        target = await vips.resolve(flow) if flow.dst in vips else flow
        if target is None:
            raise Skipped(Skip.VIP_UNRESOLVED)
        self._check_scope(target)
        return target

    def _check_scope(self, flow: Flow) -> None:
        if not self._settings.scope.may_probe(flow.dst):
            raise Skipped(Skip.OUTSIDE_CIDR)

    def _history(self, flow: Flow) -> History | None:
        try:
            return self._capture.history(flow, self._settings.epoch)
        except UnknownTunnel:
            raise Skipped(Skip.TUNNEL) from None

    def _flow_doubts(
        self, owner: Namespace, departure: Departure, route: Forecast, connection: Connection | None
    ) -> set[Doubt]:
        doubts = set()
        if ":" in departure.leaving.dst and self._settings.flow_labels and owner.labels_flows():
            doubts.add(Doubt.LABEL)
        # conntrack forgets a flow ten seconds after a reset.
        forgotten = not connection and not departure.tracked
        if forgotten and self._nat.may_translate(owner, route.through_host):
            doubts.add(Doubt.NAT)
        return doubts

    def _copy(self, owner: Namespace, departure: Departure, history: History) -> Planned:
        """Plan probes that leave just as one of the flow's packets did."""
        host, way = self._host, history.way
        links = host.interfaces.links
        if (port := links.get(way.interface)) is None:
            raise Skipped(Skip.NO_ROUTE)
        if way.tunnel:
            self._check_scope(way.tunnel.outer)
            peers = {each.fragile_peer for each in links.unusual}
            if not way.tunnel.has_ports and way.tunnel.outer.dst in peers:
                raise Skipped(Skip.TUNNEL)
        labelled = way.segment.label != 0 and self._settings.flow_labels
        if labelled:
            self._capture.want(Doubt.LABEL)
        bond = links.get(port.master)
        plan = Plan(
            host if way.tunnel else departure.namespace,
            Egress(host, port.name, link_header=way.link_header),
            way.segment.flow,
            way.traffic_class,
            live_sequence=history.live_sequence,
            label=way.segment.label,
            tunnel=way.tunnel,
            uncertain=history.is_right is False or bool(bond and bond.sprays),
        )
        hashed = (
            (way.tunnel and way.tunnel.has_ports)
            or labelled
            or (bond and bond.hides_its_choice)
            # Linux picks among next hops by the socket's hash when it forwards.
            or (owner is not host and len(links.ports) > 1)
        )
        return Planned(plan, bool(hashed), history)


class _Listener(NamedTuple):
    """Overhears one of a flow's packets, for its label or for the numbers that it has in flight."""

    owner: Namespace
    egress: Egress
    flow: Flow
    needs_label: bool

    async def to(self, connection: Connection, patience: float) -> Segment | None:
        if self.needs_label:
            return await self._wait(patience)
        if connection.queued <= _SMALL_WINDOW:
            return None
        if sample := await self._wait(_BUSY_GAP):
            return sample
        # A stalled flow may have much queued and little in flight. Its lock is free to ask.
        stalled = self.owner.connection(connection.flow)
        return await self._wait(patience) if stalled and stalled.window > _SMALL_WINDOW else None

    async def _wait(self, seconds: float) -> Segment | None:
        namespace, interface = self.egress.namespace, self.egress.interface
        segment = await overhear(namespace, interface, self.flow, seconds, label=self.needs_label)
        _check_alive(self.owner)
        return segment


def _check_alive(namespace: Namespace) -> None:
    if namespace.closed:  # the container ended while the trace waited
        raise Skipped(Skip.OTHER_NAMESPACE)

"""Decides which flows are the fabric's business, and so are reported and may be traced."""

from dropvote.events import Flow
from producers.agent.budget import Budget
from producers.agent.counters import Skip
from producers.agent.own import OwnConnections
from producers.agent.recent import Recent
from producers.agent.scope import Scope
from producers.agent.tracer import Skipped, Tracer
from producers.agent.vips import Vips
from producers.kernel.namespace import Namespace

_LOOKUPS_A_SECOND = 50  # in conntrack, for flows that seem to leave the fabric


class Admission:
    def __init__(self, scope: Scope, vips: Vips, tracer: Tracer) -> None:
        self._scope, self._vips, self._tracer = scope, vips, tracer
        self.own = OwnConnections()
        self._lookups = Budget(_LOOKUPS_A_SECOND)
        self._translated: Recent[Flow, bool] = Recent(4096)

    def refusal(self, namespace: Namespace, flow: Flow) -> Skip | None:
        if self._scope.filters_out(flow):
            return Skip.FILTERED
        if flow in self.own:
            return Skip.OWN_CONNECTION
        if flow.dst in namespace.addresses or flow.dst.startswith("127."):
            return Skip.LOCAL
        if self._inside(flow.dst) or self._translated_inside(namespace, flow):
            return None
        return Skip.OUTSIDE_CIDR

    def admits(self, namespace: Namespace, flow: Flow) -> bool:
        return self.refusal(namespace, flow) is None

    def _inside(self, address: str) -> bool:
        return self._scope.may_probe(address) or address in self._vips

    def _translated_inside(self, namespace: Namespace, flow: Flow) -> bool:
        """Find the VIPs that nobody declared, but that the host's NAT sends into the fabric."""
        if flow not in self._translated:
            if not self._lookups.reserve():
                return False
            self._lookups.spend()
            try:
                wire = self._tracer.departure(namespace, flow).wire
            except Skipped:
                return False
            self._translated[flow] = self._inside(wire.dst)
        return self._translated[flow]

"""Decides which flows are the fabric's business, and so are reported and may be traced."""

from dropvote.events import Flow
from producers.agent.budget import Budget
from producers.agent.counters import Skip, Skipped
from producers.agent.recent import Recent
from producers.agent.tracing.nat import Nat
from producers.agent.watching.own import OwnConnections
from producers.agent.watching.scope import Scope
from producers.agent.watching.vips import Vips
from producers.kernel.namespace import Namespace

_LOOKUPS_A_SECOND = 20  # in conntrack, for flows that seem to leave the fabric


class Admission:
    def __init__(self, scope: Scope, vips: Vips, nat: Nat) -> None:
        self._scope, self._vips, self._nat = scope, vips, nat
        self._own = OwnConnections()
        self._lookups = Budget(_LOOKUPS_A_SECOND)
        self._translated_inside: Recent[Flow, bool] = Recent(4096)

    def refusal(self, namespace: Namespace, flow: Flow) -> Skip | None:
        if refusal := self._plain_refusal(namespace, flow):
            return refusal
        if self._inside(flow.dst):
            return None
        # It may be to a VIP that nobody declared, which the host's NAT sends into the fabric.
        if flow not in self._translated_inside and self._nat.may_translate(namespace):
            if not self._lookups.reserve():
                return Skip.RATE_LIMITED
            self._lookups.spend()
            try:
                leaving = self._nat.follow(namespace, flow).leaving
            except Skipped as skipped:
                return skipped.reason
            self._translated_inside[flow] = self._inside(leaving.dst)
        return None if self._translated_inside.get(flow) else Skip.OUTSIDE_CIDR

    def may_admit(self, namespace: Namespace, flow: Flow) -> bool:
        """Say, with no look-up, whether the flow's retransmissions might be reported."""
        if self._plain_refusal(namespace, flow):
            return False
        if self._inside(flow.dst):
            return True
        return self._nat.may_translate(namespace) and self._translated_inside.get(flow, True)

    def _plain_refusal(self, namespace: Namespace, flow: Flow) -> Skip | None:
        if self._scope.filters_out(flow):
            return Skip.FILTERED
        if flow in self._own:
            return Skip.OWN_CONNECTION
        if flow.dst in namespace.addresses or flow.dst.startswith("127."):
            return Skip.LOCAL
        return None

    def _inside(self, address: str) -> bool:
        return self._scope.may_probe(address) or address in self._vips

"""Decides which flows are the fabric's business, and so are reported and may be traced."""

import time
from dataclasses import dataclass

from dropvote.events import Flow
from producers.agent.budget import Budget
from producers.agent.counters import Skip, Skipped
from producers.agent.recent import Recent
from producers.agent.tracing.nat import Nat
from producers.agent.watching.own import OwnConnections
from producers.agent.watching.scope import Scope
from producers.agent.watching.vips import Vips
from producers.kernel.namespace import Namespace

_LOOKUPS_A_SECOND = 200  # in conntrack
_ALIKE = 8  # flows to one service that fared alike, after which the next are taken to do so too
_KEEP_ALIKE = 10.0  # seconds, after which one more is looked up
_EPHEMERAL = 32768  # and higher ports are a client's, and tell no services apart


@dataclass(slots=True)
class _Service:
    """What the host's NAT has made of the flows from one address to another and its port."""

    refusal: Skip | None  # of the last that was looked up
    translated: bool = False  # any went somewhere else
    mixed: bool = False  # they have not all fared alike
    alike: int = 0
    expiry: float = 0.0


class Admission:
    """A flow is judged by where the host's NAT sends it.

    That may be out of the fabric from a Service's address, into it from an address of the host's
    own as with IPVS, or no further than a sidecar proxy.
    """

    def __init__(self, scope: Scope, vips: Vips, nat: Nat) -> None:
        self._scope, self._vips, self._nat = scope, vips, nat
        self._own = OwnConnections()
        self._lookups = Budget(_LOOKUPS_A_SECOND)
        self._services: Recent[tuple[str, str, int], _Service] = Recent(4096)
        self._flows: Recent[Flow, Skip | None] = Recent(4096)  # of translated services

    def refusal(self, namespace: Namespace, flow: Flow) -> Skip | None:
        return self._judge(namespace, flow, exact=True)

    def may_admit(self, namespace: Namespace, flow: Flow) -> bool:
        """Say, with fewer look-ups, whether the flow's retransmissions might be reported."""
        return self._judge(namespace, flow, exact=False) in (None, Skip.NAT_UNKNOWN)

    def _judge(self, namespace: Namespace, flow: Flow, exact: bool) -> Skip | None:
        if self._scope.filters_out(flow):
            return Skip.FILTERED
        if flow in self._own:
            return Skip.OWN_CONNECTION
        if flow.dst.startswith("127.") or not self._nat.may_translate(namespace):
            return self._by_address(namespace, flow.dst)
        if flow in self._flows:
            return self._flows[flow]
        key = (flow.src, flow.dst, flow.dport if flow.dport < _EPHEMERAL else 0)
        if not (service := self._services.get(key)):
            service = self._services[key] = _Service(self._by_address(namespace, flow.dst))
        settled = service.alike >= _ALIKE and time.monotonic() < service.expiry
        if settled and not (service.mixed or (exact and service.translated)):
            return service.refusal
        if not self._lookups.reserve():
            return Skip.RATE_LIMITED if exact and service.mixed else service.refusal
        self._lookups.spend()
        return self._look_up(namespace, flow, service)

    def _look_up(self, namespace: Namespace, flow: Flow, service: _Service) -> Skip | None:
        try:
            departure = self._nat.follow(namespace, flow)
        except Skipped as skipped:
            return skipped.reason if service.refusal is Skip.OUTSIDE_CIDR else service.refusal
        if service.translated and not departure.tracked:
            return service.refusal  # conntrack has forgotten it
        refusal = self._by_address(departure.namespace, departure.leaving.dst)
        service.mixed |= service.alike > 0 and refusal != service.refusal
        service.translated |= departure.leaving.dst != flow.dst
        service.refusal, service.alike = refusal, service.alike + 1
        service.expiry = time.monotonic() + _KEEP_ALIKE
        if service.translated:
            self._flows[flow] = refusal
        return refusal

    def _by_address(self, namespace: Namespace, address: str) -> Skip | None:
        if address in namespace.addresses or address.startswith("127."):
            return Skip.LOCAL
        return (
            None if self._scope.may_probe(address) or address in self._vips else Skip.OUTSIDE_CIDR
        )

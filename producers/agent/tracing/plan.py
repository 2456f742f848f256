"""How to make probes that pass for a flow's data."""

from typing import NamedTuple

from dropvote.events import Flow
from producers.kernel.namespace import Namespace
from producers.packets.tunnels import Tunnel


class Egress(NamedTuple):
    """Where probes leave: to a neighbour's address, or behind a copy of the data's own header."""

    namespace: Namespace
    interface: str
    link_address: bytes = b""
    link_header: bytes = b""


class Plan(NamedTuple):
    namespace: Namespace  # that the replies come to
    egress: Egress | None  # None when the next hop does not answer ARP or ND
    flow: Flow  # after NAT
    traffic_class: int
    through_host: bool = False
    live_sequence: int | None = None  # of one of the flow's own segments
    label: int = 0
    tunnel: Tunnel | None = None
    uncertain: bool = False

    @property
    def wire(self) -> Flow:
        """The five-tuple that the fabric routes."""
        return self.tunnel.outer if self.tunnel else self.flow

"""Which flows the operator wants watched, and what their services are called."""

from dataclasses import dataclass
from ipaddress import IPv4Network, IPv6Network

from dropvote.events import Flow
from producers.packets.addresses import pack

Network = IPv4Network | IPv6Network


class Networks:
    """Address ranges. It tests an address ten times as fast as `ipaddress`, which a storm needs."""

    def __init__(self, *networks: Network) -> None:
        self._networks = networks
        self._masks = [
            (n.max_prefixlen // 8, int(n.netmask), int(n.network_address)) for n in networks
        ]

    def __contains__(self, address: str) -> bool:
        packed = pack(address)
        number = int.from_bytes(packed)
        return any(
            len(packed) == size and number & mask == start for size, mask, start in self._masks
        )

    def __str__(self) -> str:
        return ", ".join(map(str, self._networks))


def _uses(flow: Flow, ports: tuple[range, ...]) -> bool:
    return any(flow.dport in each or flow.sport in each for each in ports)


@dataclass(frozen=True)
class Scope:
    trace: Networks
    excluded: Networks = Networks()  # noqa: RUF009 (immutable)
    ports: tuple[range, ...] = ()
    excluded_ports: tuple[range, ...] = ()
    services: tuple[tuple[range, str], ...] = ()
    peers: Networks | None = None

    def filters_out(self, flow: Flow) -> bool:
        """A port counts at either end, so that one setting suits clients and servers."""
        if self.ports and not _uses(flow, self.ports):
            return True
        if self.peers and flow.dst not in self.peers:
            return True
        return _uses(flow, self.excluded_ports) or flow.dst in self.excluded

    def may_probe(self, address: str) -> bool:
        return address in self.trace and address not in self.excluded

    def service(self, flow: Flow) -> str | None:
        """Name the service by the far port or else the near one. The first that was given wins."""
        for port in (flow.dport, flow.sport):
            for ports, name in self.services:
                if port in ports:
                    return name
        return None

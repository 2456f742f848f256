"""A topology while it is being gathered: cables first, roles and addresses as they turn up."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from dropvote.topology.files import checked_name
from dropvote.topology.graph import Cable, Device, Topology


class End(NamedTuple):
    device: str
    port: str | None = None


def cable_end(device: object, port: object = None) -> End:
    """Check the names at one end of a cable. Raises ValueError."""
    name = checked_name(device, "a device")
    return End(name, None if port in (None, "") else checked_name(port, f'a port of "{name}"'))


class Draft:
    def __init__(self, note: Callable[[str], None]) -> None:
        self.note = note
        self.addresses: dict[str, list[str]] = {}  # of every device, in the order met
        self.cables: list[tuple[End, End]] = []
        self.roles: dict[str, str] = {}  # that a file or the user states
        self.hints: dict[str, str] = {}  # roles that a file only suggests
        self.management: set[str] = set()  # devices that a file says are out of band
        self._port_addresses: dict[End, str] = {}
        self._known_cables: set[frozenset[End]] = set()

    def add_device(self, name: str) -> None:
        self.addresses.setdefault(name, [])

    def add_cable(self, a: End, b: End) -> None:
        """Add a cable, unless these very ports are already joined."""
        self.add_device(a.device)
        self.add_device(b.device)
        ends = frozenset((a, b))
        if ends not in self._known_cables or not (a.port or b.port):
            self._known_cables.add(ends)
            self.cables.append((a, b))

    def add_address(self, end: End, address: str) -> None:
        known = self.addresses.setdefault(end.device, [])
        if address not in known:
            known.append(address)
        if end.port:
            self._port_addresses.setdefault(_any_case(end), address)

    def add_topology(self, topology: Topology) -> None:
        for device in topology.devices.values():
            self.add_device(device.name)
            self.roles[device.name] = device.role
            for address in device.addresses:
                self.add_address(End(device.name), address)
        for cable in topology.cables:
            a, b = End(cable.a, cable.a_port), End(cable.b, cable.b_port)
            self.add_cable(a, b)
            for end, on_port in ((a, cable.a_address), (b, cable.b_address)):
                if on_port:
                    self.add_address(end, on_port)

    def remove_loops(self) -> list[str]:
        """Drop the cables that lead back to their own device, and name those devices."""
        looped = dict.fromkeys(a.device for a, b in self.cables if a.device == b.device)
        self.cables = [(a, b) for a, b in self.cables if a.device != b.device]
        return list(looped)

    def keep_only(self, part: Topology) -> None:
        self.addresses = {name: self.addresses[name] for name in part.devices}
        self.cables = [(End(c.a, c.a_port), End(c.b, c.b_port)) for c in part.cables]

    def topology(self, roles: Mapping[str, str]) -> Topology:
        on_port = self._port_addresses.get
        return Topology(
            (Device(name, roles[name], tuple(found)) for name, found in self.addresses.items()),
            (
                Cable(
                    a.device, b.device, a.port, b.port, on_port(_any_case(a)), on_port(_any_case(b))
                )
                for a, b in self.cables
            ),
        )


def _any_case(end: End) -> End:
    return End(end.device, end.port and end.port.casefold())

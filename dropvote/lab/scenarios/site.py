"""The small datacenter in which scenarios are played.

It is the lab's leaf-spine, with what real ones have besides: a pod and a second address on each
host, two cables between one leaf and one spine, and a WAN that the topology file does not have.
"""

import random
import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import orjson

from dropvote.faults import Kind, Subject
from dropvote.lab.lab import Lab
from dropvote.lab.processes import Child
from dropvote.lab.scenarios import workload
from dropvote.lab.scenarios.workload import Client
from dropvote.topology import Cable, Link, Topology, save_topology

UPLOADS, POOL, WEB = 5001, 5432, 8080  # ports. Every other host serves all three on WEB.
TWIN_PORT = "swp9"  # at both ends of the second cable
WAN = ("wan1", "wan2", "remote")  # two routers, and the server behind them

_UPLOAD_SPREAD = 0.4  # the standard deviation of the logarithm of the uploads' rates


class Place(NamedTuple):
    """The names that a scenario's row may use, each in braces."""

    host: str
    leaf: str  # the host's
    spine: str
    address: str  # the host's first
    alias: str  # its second
    pod: str  # the address of its pod


class Site:
    """Adds all that to a running lab of the shape LEAF_SPINE."""

    def __init__(self, lab: Lab, dice: random.Random, seconds: float) -> None:
        """No application runs for longer than `seconds`."""
        self.lab, self._seconds = lab, seconds
        self.leaves, self.spines = lab.clos.tors, lab.clos.tier1
        self.twins = dice.choice(self.spines), dice.choice(self.leaves)
        self.one_port_hosts = lab.hosts[::2]
        self.agents: dict[str, Child] = {}
        self.applications: dict[str, Child] = {}
        self.unsent: list[tuple[str, int, int]] = []  # a host, and a range of its file's bytes
        self.broker_port: int | None = None
        self._agent_options: Sequence[object] = ()
        self._net = f"10.{lab.clos.block}"
        self._clients = {host: list(self._usual_clients(host, dice)) for host in lab.hosts}
        self._add_twin_cable()
        self._add_wan(dice.choice(self.leaves))
        for host in lab.hosts:
            self._add_pod_and_alias(self.place(host, self.spines[0]))

    def place(self, host: str, spine: str) -> Place:
        (leaf,) = self.lab.clos.ports[host]
        address = self.lab.clos.address(host)
        rack, _, last = address.rpartition(".")
        alias, pod = (f"{rack}.{offset + int(last)}" for offset in (100, 200))
        return Place(host, leaf, spine, address, alias, pod)

    def subject(self, text: str) -> Subject:
        """Give the thing that a row of the table names."""
        match text.split():
            case [source, arrow, target]:
                return Subject.link(source, target, both_ways=arrow == "<->")
            case [Kind.OUTSIDE]:
                return Subject(Kind.OUTSIDE, "the WAN")
        device = self.lab.topology.devices.get(text)
        return Subject(Kind(device.role) if device else Kind.ADDRESS, text)

    def ip(self, device: str, *commands: str) -> None:
        self.lab.run(device, ["ip", "-4", "-batch", "-"], "\n".join(commands) + "\n")

    def port(self, device: str, neighbour: str) -> str:
        return neighbour if device in WAN else self.lab.clos.ports[device][neighbour].name

    def next_hops(self, device: str, neighbours: Iterable[str]) -> str:
        """Give the words of `ip route` for every cable from a device to these neighbours."""
        hops = []
        for name in neighbours:
            hops.append(f"nexthop via {self.lab.clos.ports[name][device].addresses[4]}")
            if {device, name} == set(self.twins):
                hops.append(f"nexthop via {self._net}.255.{self.twins.index(name) + 1}")
        return " ".join(hops)

    def _join(self, ends: Link, ports: Link, addresses: Link) -> None:
        far = f"name {ports[1]} gso_max_segs 1 netns {self.lab.namespaces[ends[1]].path}"
        self.ip(ends[0], f"link add name {ports[0]} gso_max_segs 1 type veth peer {far}")
        for device, port, own, peer in zip(ends, ports, addresses, addresses[::-1], strict=True):
            self.ip(device, f"address add {own} peer {peer} dev {port}", f"link set {port} up")

    def _add_twin_cable(self) -> None:
        addresses = f"{self._net}.255.1", f"{self._net}.255.2"
        self._join(self.twins, (TWIN_PORT, TWIN_PORT), addresses)
        for device in self.twins:
            for prefix, neighbours in self.lab.clos.routes(device, 4):
                self.ip(device, f"route replace {prefix} {self.next_hops(device, neighbours)}")
        cables = [*self.lab.topology.cables, Cable(*self.twins, TWIN_PORT, TWIN_PORT, *addresses)]
        self.lab.topology = Topology(self.lab.topology.devices.values(), cables)
        save_topology(self.lab.topology, self.lab.topology_file)

    def _add_wan(self, border: str) -> None:
        prefix = f"{self._net}.100.0/24"
        for spine in self.spines:
            self.ip(spine, f"route add {prefix} {self.next_hops(spine, [border])}")
        for number, (near, far) in enumerate(zip((border, *WAN), WAN, strict=False)):
            self.lab.add_device(far)
            self.lab.namespaces[far].sysctl("net.ipv4.ip_forward", 1)
            inner, outer = (f"{self._net}.100.{2 * number + end}" for end in (1, 2))
            self._join((near, far), (far, near), (inner, outer))
            self.ip(near, f"route add {prefix} via {outer}")
            self.ip(far, f"route add default via {inner}")

    def _add_pod_and_alias(self, place: Place) -> None:
        host, pod = place.host, f"{place.host}-pod"
        self.lab.add_device(pod)
        self.lab.namespaces[host].sysctl("net.ipv4.ip_forward", 1)
        self._join((host, pod), ("pod", "eth0"), (place.address, place.pod))
        self.ip(pod, f"route add default via {place.address}")
        self.ip(host, f"address add {place.alias} dev eth0")
        for address in (place.alias, place.pod):
            self.ip(place.leaf, f"route add {address} via {place.address}")
            # As a pod network does, so that what has gone is not sent back to the leaf.
            self.ip(host, f"route add blackhole {address} metric 100")

    def service(self, host: str, port: int) -> tuple[str, int]:
        return self.lab.clos.address(host), WEB if host in self.one_port_hosts else port

    def _usual_clients(self, host: str, dice: random.Random) -> Iterator[Client]:
        others = [name for name in self.lab.hosts if name != host]
        for other in others:
            place = self.place(other, self.spines[0])
            every = 1.2 / dice.lognormvariate(0, _UPLOAD_SPREAD)
            yield Client(*self.service(other, UPLOADS), every, 64_000, 0, timeout=20)
            yield Client(*self.service(other, POOL), 1, 2_000, 4_000, timeout=10)
            yield Client(place.address, WEB, len(others) / 8, 300, 4_000, timeout=3, lasting=False)
            for address in (place.alias, place.pod):
                yield Client(address, WEB, 4, 2_000, 300, timeout=10)
        yield Client(f"{self._net}.100.{2 * len(WAN)}", WEB, 1, 48_000, 0, timeout=20)

    def run_clients(
        self, device: str, clients: Iterable[Client], ports: Sequence[int] = ()
    ) -> Child:
        plan = {"ports": ports, "clients": list(map(list, clients)), "seconds": self._seconds}
        command = [sys.executable, "-IS", workload.__file__, orjson.dumps(plan).decode()]
        return self.lab.start(device, command, "application")

    def start(self, *agent_options: object, broker_port: int | None = None) -> None:
        """Start the agents, wait until they are watching, and start the applications."""
        self._agent_options, self.broker_port = agent_options, broker_port
        agents = self.lab.start_agents(*agent_options, broker_port=broker_port)
        self.agents = dict(zip(self.lab.hosts, agents, strict=True))
        for device in (WAN[-1], *(f"{host}-pod" for host in self.lab.hosts)):
            self.run_clients(device, [], [WEB])
        for host in self.lab.hosts:
            self._start_application(host)

    def _start_application(self, host: str) -> None:
        ports = sorted({self.service(host, port)[1] for port in (UPLOADS, POOL, WEB)})
        self.applications[host] = self.run_clients(host, self._clients[host], ports)

    def kill(self, child: Child) -> None:
        """End a process in a way that is no failure of the lab's."""
        self.lab.children.remove(child)
        child.kill()

    def boot(self, host: str) -> None:
        [self.agents[host]] = self.lab.start_agents(
            *self._agent_options, hosts=[host], broker_port=self.broker_port, again=True
        )
        self._start_application(host)

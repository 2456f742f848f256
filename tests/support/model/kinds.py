"""Kinds of fabric, by what they make of a flow's true path in its trace."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from dropvote.events import Flow, Heartbeat, Path, Retransmission
from dropvote.topology import Cable, Topology
from tests.support.model.fabric import START, Shape, address, pilot, topology

GATEWAY = "192.0.2.1"
LEAF_SPINE = Shape(pods=1, racks=6, hosts=4, aggs=3, cores=0)


@dataclass
class Kind:
    shape: Shape = LEAF_SPINE
    hidden: str = ""  # the letters of the switches that use up no TTL
    twice: str = ""  # and of those that answer for two
    gateway: str = ""  # "listed" or "unlisted": every leaf answers from one address
    first_hop_only: bool = False  # the sender's leaf routes, and the rest of the way is bridged
    bridged_racks: bool = False  # a flow within a rack meets no router
    mlag: bool = False  # t0 and t1 share their hosts and a peer link, and so on
    listed_racks: tuple = ()  # if any, the only ones whose hosts the topology has

    @cached_property
    def topology(self):
        whole = topology(self.shape)
        devices, cables = list(whole.devices.values()), list(whole.cables)
        if self.mlag:
            cables += [Cable(c.a, _peer(c.b)) for c in whole.cables if c.a[0] == "h"]
            cables += [Cable(d.name, _peer(d.name)) for d in devices if _is_first_of_pair(d.name)]
        if self.gateway == "listed":
            devices = [
                d._replace(addresses=(*d.addresses, GATEWAY)) if d.name[0] == "t" else d
                for d in devices
            ]
        fabric = Topology(devices, cables)
        return pilot(fabric, *self.listed_racks) if self.listed_racks else fabric

    def path(self, rng):
        shape = self.shape
        hosts = shape.pods * shape.racks * shape.hosts
        source, destination = rng.choice(hosts, 2, replace=False).tolist()
        near, far = source // shape.hosts, destination // shape.hosts
        if self.mlag:
            near ^= int(rng.integers(2))
            far = near if far // 2 == near // 2 else far ^ int(rng.integers(2))
        up, down = (
            f"a{rack // shape.racks * shape.aggs + rng.integers(shape.aggs)}"
            for rack in (near, far)
        )
        switches = [f"t{near}"] if near == far else [f"t{near}", up, f"t{far}"]
        if near // shape.racks != far // shape.racks:
            switches[2:2] = f"c{rng.integers(shape.cores)}", down
        return [f"h{source}", *switches, f"h{destination}"]

    def hops(self, path):
        if self.bridged_racks and len(path) == 3:
            return ()
        return tuple(
            GATEWAY if self.gateway and name[0] == "t" else address(name)
            for name in path[1 : 2 if self.first_hop_only else -1]
            for _ in range((name[0] not in self.hidden) + (name[0] in self.twice))
        )

    def flows(self, count, seed):
        """Yield the true path and the trace of each flow whose sender the topology has."""
        rng = np.random.default_rng(seed)
        for port in range(count):
            path = self.path(rng)
            if path[0] in self.topology.devices:
                flow = Flow(address(path[0]), port, address(path[-1]), 443)
                yield path, Path(START + 1, path[0], flow, self.hops(path))

    def events(self, faults, count=3000, seed=1, segments=200, noise=2e-5):
        rng = np.random.default_rng(seed + 1)
        sent = {}
        for path, trace in self.flows(count, seed):
            rate = noise + sum(faults.get(link, 0) for link in pairwise(path))
            sent[trace.host] = sent.get(trace.host, 0) + segments
            if lost := int(rng.binomial(segments, rate)):
                yield Retransmission(trace.ts, trace.host, trace.flow, lost, segments)
                yield trace
        for host, total in sent.items():
            yield Heartbeat(START + 29, host, total)


def _peer(leaf):
    return f"t{int(leaf[1:]) ^ 1}"


def _is_first_of_pair(name):
    return name[0] == "t" and int(name[1:]) % 2 == 0

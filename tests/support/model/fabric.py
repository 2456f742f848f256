"""A second, plain model of a fabric, which shares nothing with the project's simulator.

It has the untidiness that the blame must survive and that the simulator lacks: popular hosts,
long flows, busy pairs, lost ACKs, switch planes, and background loss that differs by link.
"""

from collections import Counter
from dataclasses import dataclass, field
from functools import cache
from itertools import pairwise, product

import numpy as np

from dropvote.events import Flow, Heartbeat, Path, Retransmission
from dropvote.evidence import Tally
from dropvote.topology import HOST, SWITCH, Cable, Device, Topology

START = 1_790_000_010


@dataclass(frozen=True)
class Shape:
    pods: int = 2
    racks: int = 4  # in a pod
    hosts: int = 8  # in a rack
    aggs: int = 4  # in a pod
    cores: int = 4
    planes: bool = False  # a core is cabled to one switch of each pod, not to all

    def agg_of(self, core):
        return core % self.aggs


LAB = Shape(racks=2, hosts=4, aggs=2, cores=2)


@cache
def topology(shape):
    """Hosts are h0, h1, ...; switches t0 (racks), a0 (tier 1) and c0 (tier 2)."""
    racks = shape.pods * shape.racks
    cables = [(f"h{h}", f"t{h // shape.hosts}") for h in range(racks * shape.hosts)]
    for rack, agg in product(range(racks), range(shape.aggs)):
        cables.append((f"t{rack}", f"a{rack // shape.racks * shape.aggs + agg}"))
    for agg, core in product(range(shape.pods * shape.aggs), range(shape.cores)):
        if not shape.planes or shape.agg_of(core) == agg % shape.aggs:
            cables.append((f"a{agg}", f"c{core}"))
    return network(*cables)


def address(name):
    """Give the address of a device whose name is a letter and a number."""
    high, low = divmod(int(name[1:]), 256)
    return f"10.{ord(name[0])}.{high}.{low}"


def network(*cables):
    """Make a topology from pairs of names. Those that start with h are hosts."""
    names = sorted({name for cable in cables for name in cable})
    devices = [Device(n, HOST if n[0] == "h" else SWITCH, (address(n),)) for n in names]
    return Topology(devices, [Cable(*cable) for cable in cables])


def pilot(fabric, *racks):
    """Keep every switch, but the hosts of only these racks."""
    gone = {c.a for c in fabric.cables if fabric.is_host(c.a) and c.b not in racks}
    devices = [device for device in fabric.devices.values() if device.name not in gone]
    return Topology(devices, [cable for cable in fabric.cables if cable.a not in gone])


def traced(path, sport=1000, count=1, segments=None, ts=START + 1, **fields):
    """Give the two events of a flow such as "h0 t0 * t1 h8", where * is a silent hop."""
    source, *hops, destination = path.split()
    flow = Flow(address(source), sport, address(destination), 443)
    hops = tuple(None if hop == "*" else hop if "." in hop else address(hop) for hop in hops)
    while hops and hops[-1] is None:
        hops = hops[:-1]
    service = fields.get("service")
    return [
        Retransmission(ts, source, flow, count, segments, service),
        Path(ts, source, flow, hops, **fields),
    ]


def evidence(*groups_of_events):
    tally = Tally(START, START + 30)
    for events in groups_of_events:
        for event in events:
            tally.add(event)
    return tally.evidence()


@dataclass
class World:
    shape: Shape = field(default_factory=Shape)
    faults: dict = field(default_factory=dict)  # drop rates by link
    flows: int = 6000
    noise: float = 2e-5  # a healthy link's mean drop rate
    noise_spread: float = 0.3  # log-normal, by link
    length_spread: float = 0.0  # log-normal, by flow
    senders: object = None  # a weight for each host
    receivers: object = None
    busy_pair: int = 0  # more flows from h0 to the last host, which all retransmit
    ack_loss: float = 0.0  # ACKs that matter, for each segment
    probe_loss: bool = False
    silent: float = 0.0
    mute: tuple = ()  # switches that never answer
    bursts: float = 0.0
    traces_per_host: int = 10**9
    heartbeats: float = 1.0  # the share of hosts that send one
    segments: bool = True

    def events(self, seed):
        rng = np.random.default_rng(seed)
        self._rates = {
            link: self.noise * rng.lognormal(-(self.noise_spread**2) / 2, self.noise_spread)
            for link in topology(self.shape).links()
        } | self.faults
        sent, traces = Counter(), Counter()
        for port, (source, destination, segments, *ways) in enumerate(self._flows(rng)):
            path = self._path(source, destination, *ways[:3])
            back = self._path(destination, source, *ways[3:]) if self.ack_loss else ()
            loss = 1 - (1 - self._loss(path)) * (1 - self._loss(back)) ** self.ack_loss
            count = int(rng.binomial(segments, loss)) + (port < self.busy_pair)
            sent[path[0]] += segments
            if count:
                count += int(rng.integers(300)) * (rng.random() < self.bursts)
                trace = " ".join([path[0], *self._answers(path, rng), path[-1]])
                ts = START + 30 * rng.random()
                both = traced(trace, port, count, segments if self.segments else None, ts)
                traces[path[0]] += 1
                yield from both[: 1 + (traces[path[0]] <= self.traces_per_host)]
        for host, segments in sent.items():
            if rng.random() < self.heartbeats:
                yield Heartbeat(START + 29, host, segments)

    def _flows(self, rng):
        shape = self.shape
        hosts = shape.pods * shape.racks * shape.hosts
        weights = [np.ones(hosts) if w is None else w for w in (self.senders, self.receivers)]
        ends = np.column_stack([rng.choice(hosts, self.flows, p=w / w.sum()) for w in weights])
        ends = np.vstack([np.tile([0, hosts - 1], (self.busy_pair, 1)), ends])
        ends = ends[ends[:, 0] != ends[:, 1]]
        spread = rng.lognormal(-(self.length_spread**2) / 2, self.length_spread, len(ends))
        lengths = (rng.integers(50, 150, len(ends)) * spread).astype(int) + 1
        return np.column_stack([ends, lengths, rng.integers(2**30, size=(len(ends), 6))]).tolist()

    def _path(self, source, destination, up, core, down):
        shape = self.shape
        near, far = source // shape.hosts, destination // shape.hosts
        up, core, down = up % shape.aggs, core % shape.cores, down % shape.aggs
        if shape.planes:
            up = down = shape.agg_of(core)
        up, down = up + near // shape.racks * shape.aggs, down + far // shape.racks * shape.aggs
        switches = [f"t{near}", f"a{up}", f"c{core}", f"a{down}", f"t{far}"]
        if near // shape.racks == far // shape.racks:
            del switches[2:4]
        return [f"h{source}", *switches[: 1 if near == far else None], f"h{destination}"]

    def _loss(self, path):
        through = 1.0
        for link in pairwise(path):
            through *= 1 - self._rates[link]
        return 1 - through

    def _answers(self, path, rng):
        for hop in range(1, len(path) - 1):
            lost = self.probe_loss and rng.random() < self._loss(path[: hop + 1])
            yield "*" if lost or path[hop] in self.mute or rng.random() < self.silent else path[hop]

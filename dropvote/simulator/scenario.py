"""What a scenario can say: the fabric, its traffic, its faults and what the agents see of them."""

import math
from dataclasses import dataclass, field
from enum import StrEnum

from dropvote.topology.clos import Clos


class Where(StrEnum):
    """The directed links among which a fault falls."""

    BETWEEN_SWITCHES = "between-switches"
    ANYWHERE = "anywhere"
    HOST_TO_TOR = "host-to-tor"
    TOR_TO_HOST = "tor-to-host"
    TOR_TO_TIER1 = "tor-to-tier1"
    TIER1_TO_TOR = "tier1-to-tor"
    TIER1_TO_TIER2 = "tier1-to-tier2"
    TIER2_TO_TIER1 = "tier2-to-tier1"
    TIER1_SWITCH = "tier1-switch"  # every link out of it


class Traffic(StrEnum):
    PAPER = "paper"  # short flows of uniform size
    FLOCK = "flock"  # short flows of Pareto size, and hot racks send more too
    PRODUCTION = "production"  # lasting connections, and short flows beside them


@dataclass(frozen=True)
class Fault:
    """`count` links or switches. Each link's drop rate is uniform between `low` and `high`."""

    count: int
    low: float = 0.0005
    high: float = 0.01
    where: Where = Where.BETWEEN_SWITCHES


@dataclass(frozen=True)
class Trouble:
    """An outage, or an event of ordinary life, in production's traffic. A seed places it.

    Its times are those of epochs of 30 s, and are scaled with epochs of another length.
    """

    kind: str  # a key of troubles.kinds.KINDS
    rate: float = 1.0  # the share that it drops, of the packets that it picks on
    count: int = 1  # of links, hosts or switches, all at once
    where: Where = Where.BETWEEN_SWITCHES  # if it falls on links
    epoch: int = 3  # it begins at a random moment of this one
    seconds: float = math.inf
    every: int | None = None  # it comes again, elsewhere, once in each run of so many epochs
    period: float | None = None  # it lasts for `pulse` seconds out of each so many
    pulse: float = 3.0


@dataclass(frozen=True)
class Congestion:
    """How the queues of production's busy ports overflow, in spells."""

    ports: float = 0.05  # the share of hosts, the busiest receivers, whose ports do
    trunks: float = 0.005  # the same of all other links
    loss: float = 5e-4  # the median, in a bad spell
    delay: float = 1e-3  # the median that a full queue adds, in seconds
    shows: float = 0.85  # the share of flows whose smoothed RTT still has it when it is read
    held: float = 0.0  # the share of flows whose least RTT has it too
    bursts: int = 0  # the instants of an epoch at which a port drops, or 0 for all the time


class Pods(StrEnum):
    ROUTED = "routed"  # their host is the last hop of a trace
    OVERLAY = "overlay"  # in VXLAN between the hosts


@dataclass(frozen=True)
class Scenario:
    """The defaults are the paper's simulation, with no failure."""

    summary: str = ""
    faults: tuple[Fault, ...] = ()
    clos: Clos = field(default_factory=Clos)
    noise: float = 1e-6  # a good link's drop rate is uniform between 0 and this

    # Traffic. Each range is uniform, and includes both ends.
    flows_per_host: tuple[int, int] = (60, 60)
    packets_per_flow: tuple[int, int] = (1, 100)
    hot_tors: int = 0
    hot_share: float = 0.0  # of flows, which go to the hot ToRs
    bursty_share: float = 0.0  # of retransmitting flows, which resend far more than they lost

    # What the agents see and report.
    silent_hops: float = 0.0  # share of probes that get no answer
    silent_switches: float = 0.0  # share of switches that never answer
    unknown_switches: float = 0.0  # share that answer from an address the topology lacks
    probe_loss: bool = False  # links drop probes as they drop data, so traces may stop short
    traces_per_host: int | None = None  # in one epoch: C_t times its length
    heartbeats: bool = True
    segments: bool = True  # in retransmission events
    services: bool = False
    traffic: Traffic = Traffic.PAPER
    lasting_loss: bool = (
        True  # a connection keeps its own background rate; else it is new each epoch
    )
    samples_per_host: int = 0
    # The share of agents of the first release: no samples, spurious counts or round-trip times.
    old_agents: float = 0.0
    topology: bool = True  # whether an evaluation gives it to the analysis

    # Only in production's traffic.
    troubles: tuple[Trouble, ...] = ()
    congestion: Congestion = Congestion()
    workloads: bool = False  # hosts serve several ports, and some flows are servers' replies
    pods: Pods | None = None  # half of all flows are between pods, which the topology lacks
    outside_share: float = 0.0  # of flows, which go to other sites
    lost_traces: float = 0.0  # the share that is missing, and again that is cut by a rate limit
    in_band: bool = False  # agents reach Kafka across the fabric, and not from their ToR
    tells_causes: bool = True  # agents report stalls, SYNs, ICMP errors and their hosts' drops

"""What hosts report. They are named tuples because a worker makes a hundred thousand a second."""

from typing import NamedTuple

DEFAULT_EPOCH = 30

Hops = tuple[str | None, ...]

# What a router or a host said of a flow's packets: no route to the network, no way to the host on
# its own subnet, a filter's refusal, and Fragmentation Needed or Packet Too Big.
ICMP_KINDS = ("no_route", "no_host", "prohibited", "too_big")


class Flow(NamedTuple):
    """A TCP connection in one direction. Addresses are in canonical form."""

    src: str
    sport: int
    dst: str
    dport: int


class Retransmission(NamedTuple):
    """`count` segments were sent again, of `segments` in all, since the flow's last such event."""

    ts: float
    host: str
    flow: Flow
    retransmitted: int  # `count` on the wire; a tuple has a method of that name
    segments: int | None = None
    service: str | None = None
    spurious: int | None = None  # how many of `count` the peer already had; None is unknown
    rtt: float | None = None  # the socket's smoothed round-trip time, in seconds
    min_rtt: float | None = None  # and its least
    stalled: bool | None = None  # it was timing out as the epoch ended, or when it was closed
    timeouts: int | None = None  # how often its retransmission timer expired
    syn_retries: int | None = None  # how many of `count` were SYNs
    unanswered: bool = False  # it never got established
    burst_at: float | None = None  # when its longest run of retransmissions began, in Unix seconds
    burst_seconds: float | None = None  # from the first of that run to the last
    icmp: str | None = None  # the last ICMP error about its packets, one of ICMP_KINDS
    icmp_from: str | None = None  # the address that sent it
    icmp_mtu: int | None = None  # the size that a "too_big" allows


class Path(NamedTuple):
    """The routers that answered a retransmitting flow's probes, None for a silent one."""

    ts: float
    host: str
    flow: Flow
    hops: Hops
    service: str | None = None
    wire: Flow | None = None  # the five-tuple after NAT or VIP look-up, where it differs
    uncertain: bool = False  # the probes may have gone another way than the data
    rationed: bool = False  # the silence after its last hop may be a switch's limit on replies
    probe_size: int | None = None  # of the further probes, as large as a stalled flow's packets
    sized_hops: int | None = None  # the TTL of the furthest hop that answered one of those, or 0
    passing_size: int | None = None  # the largest probe that got further than they did


class SlowPath(NamedTuple):
    """The path of a flow whose smoothed RTT, in seconds, passed the agent's threshold."""

    ts: float
    host: str
    flow: Flow
    hops: Hops
    rtt: float
    service: str | None = None
    wire: Flow | None = None
    uncertain: bool = False
    rationed: bool = False


class Sample(NamedTuple):
    """The path of a flow that was picked whether or not it lost anything. It never votes.

    Over the samples that cross a link, the sum of `weight * segments` estimates its traffic.
    """

    ts: float
    host: str
    flow: Flow
    hops: Hops
    segments: int  # all that the flow sent in the epoch
    weight: float  # 1 over the chance that it was picked
    rtt: float | None = None
    min_rtt: float | None = None
    service: str | None = None
    wire: Flow | None = None
    uncertain: bool = False
    rationed: bool = False


class Heartbeat(NamedTuple):
    """What a host sent, received and dropped by itself in the epoch of `ts`."""

    ts: float
    host: str
    segments: int | None = None  # of TCP data, sent
    received: int | None = None  # IP packets that reached it, dropped or not
    dropped_in: int | None = None  # of those, by its NIC's queue, its firewall or its stack
    dropped_out: int | None = None  # by its own queues and firewall, on the way out
    nic_errors: int | None = None  # frames that arrived damaged, which is the cable's doing


Event = Retransmission | Path | SlowPath | Sample | Heartbeat


def epoch_of(ts: float, length: int = DEFAULT_EPOCH) -> int:
    """Give the start of the epoch that holds `ts`."""
    return int(ts // length) * length

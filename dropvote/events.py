"""What hosts report. They are named tuples because a worker makes a hundred thousand a second."""

from typing import NamedTuple

DEFAULT_EPOCH = 30

Hops = tuple[str | None, ...]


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


class Path(NamedTuple):
    """The routers that answered a retransmitting flow's probes, None for a silent one."""

    ts: float
    host: str
    flow: Flow
    hops: Hops
    service: str | None = None
    wire: Flow | None = None  # the five-tuple after NAT or VIP look-up, where it differs
    uncertain: bool = False  # the probes may have gone another way than the data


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


class Heartbeat(NamedTuple):
    """The TCP segments that a host sent in the epoch of `ts`."""

    ts: float
    host: str
    segments: int | None = None


Event = Retransmission | Path | SlowPath | Sample | Heartbeat


def epoch_of(ts: float, length: int = DEFAULT_EPOCH) -> int:
    """Give the start of the epoch that holds `ts`."""
    return int(ts // length) * length

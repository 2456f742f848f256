"""What hosts report. They are named tuples because a worker makes a hundred thousand a second.

This is each event's only definition: fields.py says what is made from it. A new field goes last,
with a default, so that older producers and callers keep working.
"""

from typing import Annotated, NamedTuple

from msgspec import Meta

from dropvote import limits
from dropvote.fields import (
    Address,
    Count,
    Join,
    Label,
    Name,
    Port,
    RoundTrip,
    Seconds,
    Size,
    Time,
    about,
)

DEFAULT_EPOCH = 30

Hops = tuple[Address | None, ...]

# What a router or a host said of a flow's packets: no route to the network, no way to the host on
# its own subnet, a filter's refusal, and Fragmentation Needed or Packet Too Big.
ICMP_KINDS = ("no_route", "no_host", "prohibited", "too_big")


class Flow(NamedTuple):
    """A TCP connection in one direction. Addresses are in canonical form."""

    src: Address
    sport: Port
    dst: Address
    dport: Port


_Ts = Annotated[Time, about("Unix seconds at the host.")]
_Host = Annotated[Name, about("The host that reports it.")]
_Service = Annotated[Label | None, about("The label of the flow's port, from `--service`.")]
_Hops = Annotated[
    Hops,
    Meta(max_length=limits.MAX_HOPS),
    about("The routers that answered, in TTL order, with null for a silent one."),
]
_Wire = Annotated[Flow | None, about("The five-tuple after NAT or a VIP look-up, if it differs.")]
_Uncertain = Annotated[bool, about("The probes may have gone another way than the data.")]
_Rationed = Annotated[
    bool, about("The silence after the last hop may be a switch's limit on its replies.")
]
_Rtt = Annotated[
    RoundTrip | None,
    about("The socket's smoothed round-trip time, in seconds.", Join.LONGEST_QUEUE),
]
_MinRtt = Annotated[
    RoundTrip | None, about("The socket's least round-trip time, in seconds.", goes_with="rtt")
]


class Retransmission(NamedTuple):
    """A flow sent some segments again."""

    ts: _Ts
    host: _Host
    flow: Flow
    retransmitted: Annotated[  # a tuple has a method that is named `count`
        int,
        Meta(ge=1, le=limits.MAX_COUNT),
        about("Segments sent again since the flow's last such event.", Join.SUM, key="count"),
    ]
    segments: Annotated[
        Count | None, about("All the segments that the flow sent in that time.", Join.SUM_OF_ALL)
    ] = None
    service: _Service = None
    spurious: Annotated[
        Count | None, about("How many of `count` the peer already had.", Join.SUM, part_of="count")
    ] = None
    rtt: _Rtt = None
    min_rtt: _MinRtt = None
    stalled: Annotated[
        bool | None, about("It was timing out as the epoch ended, or when it closed.", Join.LATEST)
    ] = None
    timeouts: Annotated[
        Count | None, about("How often its retransmission timer expired.", Join.SUM)
    ] = None
    syn_retries: Annotated[Count | None, about("How many of `count` were SYNs.", Join.SUM)] = None
    unanswered: Annotated[bool, about("It never got established.", Join.LATEST)] = False
    burst_at: Annotated[
        Time | None,
        about("When its longest run of retransmissions began.", goes_with="burst_seconds"),
    ] = None
    burst_seconds: Annotated[
        Seconds | None, about("The time from the first of that run to the last.", Join.GREATEST)
    ] = None
    icmp: Annotated[
        str | None, about("The last ICMP error about its packets.", Join.LATEST, among=ICMP_KINDS)
    ] = None
    icmp_from: Annotated[
        Address | None, about("The address that sent that error.", goes_with="icmp")
    ] = None
    icmp_mtu: Annotated[
        Size | None, about("The size in bytes that a `too_big` allows.", goes_with="icmp")
    ] = None


class Path(NamedTuple):
    """The routers that answered the probes of a retransmitting flow."""

    ts: _Ts
    host: _Host
    flow: Flow
    hops: _Hops
    service: _Service = None
    wire: _Wire = None
    uncertain: _Uncertain = False
    rationed: _Rationed = False
    probe_size: Annotated[
        Size | None, about("The size of further probes, as large as a stalled flow's packets.")
    ] = None
    sized_hops: Annotated[
        Count | None, about("The TTL of the furthest hop that answered one of those, or 0.")
    ] = None
    passing_size: Annotated[
        Size | None, about("The size of the largest probe that got further than they did.")
    ] = None
    retraced: Annotated[
        bool, about("The flow has stalled since an earlier path of the epoch, which this replaces.")
    ] = False


class SlowPath(NamedTuple):
    """The path of a flow whose smoothed round-trip time passed the agent's threshold."""

    ts: _Ts
    host: _Host
    flow: Flow
    hops: _Hops
    rtt: Annotated[RoundTrip, about("The flow's smoothed round-trip time, in seconds.")]
    service: _Service = None
    wire: _Wire = None
    uncertain: _Uncertain = False
    rationed: _Rationed = False


class Sample(NamedTuple):
    """The path of a flow that was picked whether or not it lost anything. It never votes.

    Over the samples that cross a link, the sum of `weight * segments` estimates its traffic.
    """

    ts: _Ts
    host: _Host
    flow: Flow
    hops: _Hops
    segments: Annotated[Count, about("All the data segments that the flow sent in the epoch.")]
    weight: Annotated[
        float, Meta(ge=1, le=limits.MAX_WEIGHT), about("1 over the chance that it was picked.")
    ]
    rtt: _Rtt = None
    min_rtt: _MinRtt = None
    service: _Service = None
    wire: _Wire = None
    uncertain: _Uncertain = False
    rationed: _Rationed = False


class Heartbeat(NamedTuple):
    """What a host sent, received and dropped by itself in the epoch of `ts`."""

    ts: _Ts
    host: _Host
    segments: Annotated[Count | None, about("The TCP data segments that it sent.", Join.SUM)] = None
    received: Annotated[
        Count | None, about("The IP packets that reached it, dropped or not.", Join.SUM)
    ] = None
    dropped_in: Annotated[
        Count | None, about("Those that its NIC's queue, firewall or stack dropped.", Join.SUM)
    ] = None
    dropped_out: Annotated[
        Count | None, about("What its own queues and firewall dropped on the way out.", Join.SUM)
    ] = None
    nic_errors: Annotated[
        Count | None, about("Frames that arrived damaged, which is the cable's doing.", Join.SUM)
    ] = None


Event = Retransmission | Path | SlowPath | Sample | Heartbeat

# Each event's `type` in JSON.
TYPES: dict[type[Event], str] = {
    Retransmission: "retransmission",
    Path: "path",
    SlowPath: "slow_path",
    Sample: "sample",
    Heartbeat: "heartbeat",
}


def epoch_of(ts: float, length: int = DEFAULT_EPOCH) -> int:
    """Give the start of the epoch that holds `ts`."""
    return int(ts // length) * length

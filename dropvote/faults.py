"""A fault: what is wrong, and with what. The same record goes from the analysis to the page."""

from enum import StrEnum
from typing import Annotated, NamedTuple, Self

from msgspec import Struct, field

from dropvote.fields import about


class Kind(StrEnum):
    """What a fault's subject is."""

    LINK = "link"
    SWITCH = "switch"
    HOST = "host"
    ADDRESS = "address"  # a pod, or a host's second address
    FABRIC = "fabric"
    OUTSIDE = "outside"  # past the topology's edge


NETWORK = frozenset({Kind.LINK, Kind.SWITCH, Kind.FABRIC})


class Subject(Struct, frozen=True, omit_defaults=True):
    """The thing at fault. A link has two ends, the fabric has no name, and the others have one."""

    kind: Kind
    name: str | None = None
    source: str | None = field(default=None, name="from")
    target: str | None = field(default=None, name="to")
    both_ways: bool = False  # the whole cable is at fault
    source_port: str | None = field(default=None, name="from_port")
    target_port: str | None = field(default=None, name="to_port")

    @classmethod
    def link(cls, source: str, target: str, both_ways: bool = False) -> Self:
        return cls(Kind.LINK, None, source, target, both_ways)

    @classmethod
    def cable(cls, one: str, other: str) -> Self:
        """Give both ways of a cable. It is the same subject whichever end is named first."""
        return cls.link(min(one, other), max(one, other), both_ways=True)

    @property
    def links(self) -> tuple[tuple[str, str], ...]:
        """The directed links that it is: one, two for a whole cable, or none."""
        if self.source is None or self.target is None:
            return ()
        return ((self.source, self.target), (self.target, self.source))[: 1 + self.both_ways]

    @property
    def parts(self) -> tuple["Subject", ...]:
        """Each direction of a link, without its ports. Any other subject is its own only part."""
        return tuple(Subject.link(*link) for link in self.links) or (self,)

    def __str__(self) -> str:
        if self.kind is not Kind.LINK:
            return self.name or "the fabric"
        ends = ((self.source, self.source_port), (self.target, self.target_port))
        arrow = " <-> " if self.both_ways else " -> "
        return arrow.join(f"{name} ({port})" if port else f"{name}" for name, port in ends)


class Alarm(StrEnum):
    """What kind of incident a fault opens."""

    NONE = "none"
    WARNING = "warning"
    BY_RATE = "by_rate"  # critical from --critical-drop-rate, and else a warning
    CRITICAL = "critical"


class Cause(NamedTuple):
    """A way in which things fail."""

    label: str  # for a table's cell
    sentence: str  # in which {} stands for the subject
    alarms: dict[Kind, Alarm]  # for each kind of subject that it can have
    reason: str | None  # its name in `blamed` and `blamed_switches`, or None if it is not there


_ON_THE_PATH = (Kind.LINK, Kind.SWITCH)
_CRITICAL = dict.fromkeys(_ON_THE_PATH, Alarm.CRITICAL)

CAUSES = {
    "loss": Cause(
        "loss",
        "A share of the packets that cross {} is dropped.",
        dict.fromkeys(sorted(NETWORK), Alarm.BY_RATE) | {Kind.OUTSIDE: Alarm.WARNING},
        "loss",
    ),
    "black_hole": Cause(
        "black hole", "All packets of some flows are dropped at {}.", _CRITICAL, "black_hole"
    ),
    "mtu": Cause(
        "MTU too small",
        "Large packets are dropped at {}, and small ones pass.",
        dict.fromkeys(sorted(NETWORK), Alarm.CRITICAL) | {Kind.HOST: Alarm.WARNING},
        "black_hole",
    ),
    "flap": Cause("flapping", "For moments at a time, nothing crosses {}.", _CRITICAL, "loss"),
    "loop": Cause("routing loop", "Packets go round in a loop at {}.", _CRITICAL, "black_hole"),
    "down": Cause(
        "down",
        "Nothing gets to or through {}: it is down.",
        {Kind.SWITCH: Alarm.CRITICAL, Kind.HOST: Alarm.WARNING, Kind.ADDRESS: Alarm.NONE},
        "black_hole",
    ),
    "filter": Cause(
        "port filtered",
        "One port is dropped at {}, and others pass.",
        dict.fromkeys((Kind.SWITCH, Kind.HOST), Alarm.WARNING),
        None,
    ),
    "host_drops": Cause(
        "host drops",
        "Packets are dropped inside {}, and not on its cable.",
        {Kind.HOST: Alarm.WARNING},
        None,
    ),
    "congestion": Cause("congestion", "The queue of {} is full.", {Kind.LINK: Alarm.NONE}, None),
}


class Fault(Struct, frozen=True, omit_defaults=True):
    """One thing that an epoch's evidence shows to be wrong."""

    cause: Annotated[
        str, about("A key of CAUSES, such as `loss` or `mtu`. Later releases may add others.")
    ]
    subject: Annotated[
        Subject, about("What is at fault: the first of `candidates`, if there are some.")
    ]
    flows: Annotated[int, about("The flows that it explains.")]
    why: Annotated[str, about("The evidence, in a sentence or two.")]
    candidates: Annotated[
        tuple[Subject, ...], about("The subjects that the evidence cannot tell apart.")
    ] = ()
    retransmissions: Annotated[int, about("The retransmissions of its flows.")] = 0
    stalled: Annotated[int, about("How many of its flows are stuck, or never connected.")] = 0
    drop_rate: Annotated[float | None, about("The estimated share of packets that it drops.")] = (
        None
    )
    drop_rate_interval: Annotated[
        tuple[float, float] | None, about("The 95% interval of that estimate.")
    ] = None
    evidence: Annotated[float | None, about("The natural log of its Bayes factor.")] = None
    epochs: Annotated[int, about("How many epochs' evidence it rests on.")] = 1
    segments: Annotated[float | None, about("The segments that crossed it in this epoch.")] = None
    peer_segments: Annotated[
        float | None, about("The mean `segments` of the links that do the same job.")
    ] = None
    lost_per_second: Annotated[
        float | None, about("The packets of watched flows that it drops in a second.")
    ] = None
    services: Annotated[dict[str, int], about("Its flows, by the label of their port.")] = {}
    other_services: Annotated[int, about("How many services are not listed.")] = 0
    rtt: Annotated[
        float | None, about("In a latency ranking, its flows' median RTT in seconds.")
    ] = None
    port: Annotated[int | None, about("The port that a filter drops.")] = None
    prefix: Annotated[
        str | None, about("The prefix that all of a black hole's flows are bound for.")
    ] = None
    mtu: Annotated[int | None, about("The largest packet that is known to pass, in bytes.")] = None
    breaks: Annotated[
        int, about("A flap's recent short total losses. The first opens no incident.")
    ] = 0

    @property
    def subjects(self) -> tuple[Subject, ...]:
        return self.candidates or (self.subject,)


class Recovery(Struct, frozen=True):
    """What has been seen of a subject that was at fault lately, and is not in this epoch."""

    subject: Subject
    repaired: Annotated[bool, about("Traffic has shown that the fault is gone.")]
    clean_segments: Annotated[int, about("The segments that have crossed it since.")]

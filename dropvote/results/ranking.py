"""A ranking: what an epoch's evidence says of the fabric."""

from typing import Annotated, Literal

from msgspec import UNSET, Struct, UnsetType, field

from dropvote.faults import Fault, Recovery
from dropvote.fields import about
from dropvote.results.parts import (
    Amount,
    EpochStart,
    Interval,
    LinkEnds,
    Services,
    Share,
    Total,
    Version,
)


class VotedLink(LinkEnds):
    """A link, and the votes of the flows that crossed it."""

    votes: Amount
    adjusted_votes: Annotated[Amount, about("The votes that Algorithm 1 left it.")] = 0
    flows: Total = 0


class VotedSwitch(Struct):
    """A switch, and the votes of the flows that crossed it."""

    name: str
    votes: Amount
    flows: Total = 0


class Harm(Struct, kw_only=True):
    """What a blamed link or switch does to the flows that cross it."""

    flows: Annotated[Total, about("The flows whose losses are blamed on it.")] = 0
    retransmissions: Annotated[Total, about("The retransmissions of those flows.")] = 0
    drop_rate: Annotated[
        Share | None, about("The estimated share of packets dropped, or null if it is unknown.")
    ] = None
    drop_rate_interval: Interval = None
    evidence: Annotated[
        float | None, about("The log-likelihood that blaming it gains, if the method has one.")
    ] = None
    reason: Annotated[
        Literal["loss", "black_hole", "congestion"] | UnsetType,
        about("It is `congestion` only in `congested`. `faults` has the exact cause."),
    ] = UNSET
    epochs: Annotated[Total | UnsetType, about("How many epochs' evidence it rests on.")] = UNSET
    segments: Annotated[
        Amount | UnsetType | None, about("The segments estimated to have crossed it in this epoch.")
    ] = UNSET
    lost_per_second: Annotated[
        Amount | UnsetType | None, about("The packets of watched flows that it drops in a second.")
    ] = UNSET
    services: Services = {}
    peer_segments: Annotated[
        Amount | UnsetType, about("The mean `segments` of the links that do the same job.")
    ] = UNSET
    other_services: Annotated[Total | UnsetType, about("How many services are not listed.")] = UNSET
    rtt: Annotated[
        Amount | UnsetType, about("In a latency ranking, its flows' median RTT in seconds.")
    ] = UNSET


class BlamedLink(Harm):
    """A link at fault, or one of the candidates for a fault."""

    source: str = field(name="from")
    target: str = field(name="to")
    from_port: str | None = None
    to_port: str | None = None
    candidates: Annotated[
        list[LinkEnds] | UnsetType,
        about("Links that the evidence cannot tell apart. Each has an entry; all are one fault."),
    ] = UNSET


class BlamedSwitch(Harm):
    """A switch that explains the drops better than its links do."""

    name: str


class Recovering(Struct, kw_only=True):
    """A link or a switch that was blamed in the last hour, and is not in this epoch."""

    source: str | UnsetType = field(default=UNSET, name="from")
    target: str | UnsetType = field(default=UNSET, name="to")
    name: Annotated[str | UnsetType, about("A switch has this in place of two ends.")] = UNSET
    repaired: Annotated[
        bool, about("Enough traffic has crossed it cleanly to rule out its old drop rate.")
    ]
    clean_segments: Annotated[Amount, about("The segments seen to cross it since it was blamed.")]


class Completeness(Struct, kw_only=True):
    """How much the ranking rests on, and what it lacks."""

    hosts: Annotated[Total, about("The hosts that sent any event.")] = 0
    heartbeat_hosts: Annotated[Total, about("The hosts that sent a heartbeat.")] = 0
    flows_without_path: Total = 0
    partial_paths: Total = 0
    samples: Annotated[Total | UnsetType, about("The flows that were sampled.")] = UNSET
    empty_paths: Annotated[Total | UnsetType, about("Traces that no router answered.")] = UNSET
    unfit_paths: Annotated[Total | UnsetType, about("Traces that do not fit the topology.")] = UNSET
    paths_unusable: Annotated[
        bool | UnsetType,
        about("So many traces are empty or unfit that a fault may be missed or misplaced."),
    ] = UNSET
    late_events: Annotated[Total, about("Events that came after their own epoch had closed.")] = 0
    rejected_events: Annotated[Total, about("Malformed events, which became dead letters.")] = 0
    refused_events: Annotated[Total, about("Events that were past a limit on one host.")] = 0
    skewed_events: Annotated[
        Total | UnsetType, about("The events of `skewed_hosts`, which were left out.")
    ] = UNSET
    skewed_hosts: Annotated[list[str], about("Hosts whose clocks are far off.")] = []
    expired_records: Annotated[
        Total | UnsetType, about("Records that Kafka deleted before the stream had read them.")
    ] = UNSET


class Ranking(Struct, kw_only=True):
    """The result of one epoch. After a crash it may be published again, and the last one stands."""

    v: Version
    type: Literal["ranking", "latency_ranking"]
    epoch_start: EpochStart
    epoch_end: Total
    method: Annotated[str, about("The method that found the faults.")] = "likelihood"
    flows: Annotated[Total, about("The flows that were reported, traced or not.")] = 0
    total_votes: Amount = 0
    background_drop_rate: Annotated[
        Share | None, about("The estimated drop rate of a healthy link.")
    ] = None
    links: Annotated[list[VotedLink], about("The most voted links, highest first.")]
    switches: Annotated[list[VotedSwitch], about("The most voted switches, highest first.")] = []
    algorithm1: Annotated[list[LinkEnds], about("What the paper's Algorithm 1 returns.")] = []
    faults: Annotated[
        list[Fault] | UnsetType,
        about("All that is wrong, worst first and each thing once. Older streams give none."),
    ] = UNSET
    suspected: Annotated[
        list[Fault] | UnsetType, about("Faults with too little evidence to alert on.")
    ] = UNSET
    recoveries: Annotated[
        list[Recovery] | UnsetType, about("What was at fault lately, and is not in this epoch.")
    ] = UNSET
    blamed: Annotated[
        list[BlamedLink], about("The links among `faults`, except for congestion and filters.")
    ]
    congested: Annotated[
        list[BlamedLink] | UnsetType, about("The links whose loss comes from a full queue.")
    ] = UNSET
    blamed_switches: Annotated[
        list[BlamedSwitch], about("The switches among `faults`, except for filters.")
    ] = []
    completeness: Completeness = field(default_factory=Completeness)
    recovering: Annotated[
        list[Recovering] | UnsetType,
        about("The links and switches among `recoveries`. Absent if the method has no memory."),
    ] = UNSET
    time_limit_hit: Annotated[
        bool | UnsetType, about("A solver stopped early, with the best answer that it had.")
    ] = UNSET
    truncated: Annotated[
        dict[str, Total] | UnsetType,
        about("For each list that was cut to fit a record, how many entries were left out."),
    ] = UNSET

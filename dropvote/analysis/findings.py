"""What a method concludes about an epoch, before it is put into words."""

from dataclasses import dataclass, field
from typing import Any

from dropvote.analysis.paths.routes import Routes
from dropvote.arrays import Ints, Mask
from dropvote.topology import Link

LOSS, BLACK_HOLE, CONGESTION = "loss", "black_hole", "congestion"


@dataclass
class Cause:
    """A link, one of several that the evidence cannot separate, or a switch."""

    flows: Ints  # those that it explains
    links: list[Link] = field(default_factory=list)  # sorted
    switch: str | None = None
    evidence: float | None = None
    drop_rate: float | None = None
    interval: tuple[float, float] | None = None
    reason: str = LOSS
    epochs: int = 1  # whose evidence it rests on
    segments: float | None = None  # that crossed it in this epoch
    peer_segments: float | None = None  # the same, on average, of the links that do the same job


@dataclass
class Findings:
    routes: Routes  # whose flows and links are numbered here. Samples may follow the flows.
    faults: list[Cause]
    fault_of: Ints  # for each flow, its place in `faults`, or NONE
    link_of: Ints  # for each flow, the link that its verdict names unless its fault does, or NONE
    noise: Mask
    reverse: Mask  # the flow's fault is on the way back, where it drops ACKs
    background_drop_rate: float | None = None
    time_limit_hit: bool = False
    spurious: Mask | None = None  # the flow lost nothing
    recovering: list[dict[str, Any]] | None = None  # as published

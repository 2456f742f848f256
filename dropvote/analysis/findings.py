"""What a method concludes about an epoch, before it is put into words."""

from dataclasses import dataclass, field

from dropvote.analysis.arrays import Ints, Mask
from dropvote.topology import Link


@dataclass
class Cause:
    """A link, one of several that the evidence cannot separate, or a switch."""

    flows: Ints  # those that it explains
    links: list[Link] = field(default_factory=list)  # sorted
    switch: str | None = None
    evidence: float | None = None
    drop_rate: float | None = None
    interval: tuple[float, float] | None = None


@dataclass
class Findings:
    faults: list[Cause]
    fault_of: Ints  # for each flow, its place in `faults`, or NONE
    link_of: Ints  # for each flow, the link that its verdict names unless its fault does, or NONE
    noise: Mask
    reverse: Mask  # the flow's fault is on the way back, where it drops ACKs
    background_drop_rate: float | None = None
    time_limit_hit: bool = False

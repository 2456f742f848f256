"""All that the agent counts. `metrics.py` serves these, and the log has them when it stops."""

from dataclasses import dataclass, field
from enum import StrEnum


class Skip(StrEnum):
    """Why a retransmission led to no trace."""

    ALREADY_TRACED = "already_traced"
    RATE_LIMITED = "rate_limited"
    NOT_ESTABLISHED = "not_established"
    NOT_SENT = "not_sent"
    OTHER_NAMESPACE = "other_namespace"
    OUTSIDE_CIDR = "outside_cidr"
    FILTERED = "filtered"
    OWN_CONNECTION = "own_connection"
    LOCAL = "local"
    VIP_UNRESOLVED = "vip_unresolved"
    NAT_UNKNOWN = "nat_unknown"
    NO_ROUTE = "no_route"
    TUNNEL = "tunnel"
    TOO_MANY_FLOWS = "too_many_flows"


class Skipped(Exception):
    def __init__(self, reason: Skip) -> None:
        self.reason = reason


class Loss(StrEnum):
    """Where a retransmission or an event was lost."""

    KERNEL_BUFFER = "kernel_buffer"
    CLOSED_SOCKETS = "closed_sockets"
    UNREADABLE = "unreadable"
    QUEUE_FULL = "queue_full"
    UNDELIVERED = "undelivered"


@dataclass
class Counters:
    """Every key exists from the start, so another thread may read them at any time."""

    seen: int = 0
    traced: int = 0
    traced_slow: int = 0
    traced_samples: int = 0
    samples: int = 0
    probes: int = 0
    replies: int = 0
    stray_replies: int = 0
    published: int = 0
    queued: int = 0
    skipped: dict[Skip, int] = field(default_factory=lambda: dict.fromkeys(Skip, 0))
    lost: dict[Loss, int] = field(default_factory=lambda: dict.fromkeys(Loss, 0))

    def summary(self) -> str:
        parts = [f"seen={self.seen}", f"traced={self.traced}", f"published={self.published}"]
        parts += [f"skipped.{reason}={n}" for reason, n in self.skipped.items() if n]
        parts += [f"lost.{reason}={n}" for reason, n in self.lost.items() if n]
        return " ".join(parts)

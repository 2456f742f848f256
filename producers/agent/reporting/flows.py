"""What is known of a flow that retransmitted in one epoch, and the event that says so. No I/O."""

from dataclasses import dataclass, field
from typing import NamedTuple

from dropvote.events import Flow, Retransmission
from producers.agent.counters import Skip
from producers.agent.reporting.schedule import Need
from producers.agent.tracing.tracer import Traced
from producers.agent.watching.usage import Usage
from producers.kernel.namespace import Namespace
from producers.kernel.sockdiag import Connection

_RTT_GAP = 1.0  # seconds between readings of a flow's round-trip time
_MAX_RTTS = 31


class Counts(NamedTuple):
    retransmitted: int
    segments: int | None = None
    spurious: int | None = None

    @property
    def lost(self) -> int:
        return self.retransmitted - (self.spurious or 0)


@dataclass(slots=True)
class FlowState:
    namespace: Namespace
    flow: Flow
    service: str | None
    sighted: int = 0  # retransmissions on the established connection, as the source saw them
    last_sighted: float = 0.0
    syn_retries: int = 0
    unsent: int = 0  # in the socket's counter, though the host failed to send them
    usages: list[Usage] = field(default_factory=list)  # several, if the five-tuple was reused
    lasting: Connection | None = None  # its socket, if that was open at the census
    late_spurious: int = 0
    rtts: list[tuple[float, float]] = field(default_factory=list)  # smoothed, least
    rtt_due: float = 0.0
    skip: Skip | None = None  # why it is not to be traced, or not again
    need: Need | None = None  # with which it waits for a trace
    traced: Traced | None = None
    path_sent: bool = False
    reported: bool = False

    @property
    def foreign(self) -> bool:
        """Say whether its trace showed it to be none of the fabric's business."""
        return self.skip in (Skip.OUTSIDE_CIDR, Skip.LOCAL)

    def socket(self) -> Connection | None:
        """Read its socket, if that is open. This may wait for the socket's lock."""
        return None if self.namespace.closed else self.namespace.connection(self.flow)

    def add(self, usage: Usage, lasting: bool) -> None:
        self.usages.append(usage)
        if lasting:
            self.lasting = usage.connection

    def wants_rtt(self, now: float) -> bool:
        if now < self.rtt_due or len(self.rtts) >= _MAX_RTTS:
            return False
        self.rtt_due = now + _RTT_GAP
        return True

    def note_rtt(self, connection: Connection | None) -> None:
        if connection and connection.rtt and connection.min_rtt:
            self.rtts.append((connection.rtt, connection.min_rtt))

    def counts(self, *more: Usage) -> Counts:
        """Prefer the sockets' counters: the tracepoint fires once for a whole GSO bundle."""
        usages = [*self.usages, *more]
        if not usages:
            return Counts(self.sighted)
        counted = sum(usage.retransmitted for usage in usages) - self.syn_retries - self.unsent
        # A SYN or a FIN has no bytes. What the host failed to send has, but is sighted as such.
        data = any(u.retransmitted_bytes for u in usages) and (self.sighted or not self.unsent)
        retransmitted = max(0, counted) if data else 0
        segments = max(retransmitted, sum(usage.segments for usage in usages))
        if not all(usage.connection.sack for usage in usages):
            return Counts(retransmitted, segments)
        spurious = sum(usage.spurious for usage in usages) + self.late_spurious
        return Counts(retransmitted, segments, min(spurious, retransmitted))

    def event(self, ts: float, host: str, counts: Counts) -> Retransmission:
        """Its RTT is the median of those just after retransmissions: a queue soon drains."""
        if not self.rtts and self.usages:
            self.note_rtt(self.usages[-1].connection)
        rtt, least = sorted(self.rtts)[len(self.rtts) // 2] if self.rtts else (None, None)
        count, segments, spurious = counts
        return Retransmission(
            ts, host, self.flow, count, segments, self.service, spurious, rtt, least
        )

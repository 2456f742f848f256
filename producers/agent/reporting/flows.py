"""What is known of a flow that retransmitted in one epoch, and the event that says so. No I/O."""

from dataclasses import dataclass
from typing import NamedTuple

from dropvote.events import Flow, Retransmission
from producers.agent.counters import Skip
from producers.agent.reporting.schedule import Need
from producers.agent.tracing.tracer import Traced
from producers.agent.watching.usage import Usage
from producers.kernel.namespace import Namespace
from producers.kernel.netlink.sockdiag import Connection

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
    usage: Usage | None = None  # known once its socket has closed, or at the census
    lasting: Connection | None = None  # its socket, if that was open at the census
    late_spurious: int = 0
    rtts: tuple[tuple[float, float], ...] = ()  # smoothed, least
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

    def add(self, connection: Connection, usage: Usage, lasting: bool) -> None:
        self.usage = usage.plus(self.usage)
        if not self.rtts:
            self.note_rtt(connection)
        if lasting:
            self.lasting = connection._replace(flow=self.flow)  # one copy of its addresses

    def wants_rtt(self, now: float) -> bool:
        if now < self.rtt_due or len(self.rtts) >= _MAX_RTTS:
            return False
        self.rtt_due = now + _RTT_GAP
        return True

    def note_rtt(self, connection: Connection | None) -> None:
        if connection and connection.rtt and connection.min_rtt:
            self.rtts += ((connection.rtt, connection.min_rtt),)

    def counts(self, so_far: Usage | None = None) -> Counts:
        """Prefer the sockets' counters: the tracepoint fires once for a whole GSO bundle."""
        usage = so_far.plus(self.usage) if so_far else self.usage
        if usage is None:
            return Counts(self.sighted)
        # A SYN or a FIN has no bytes. What the host failed to send has, but is sighted as such.
        data = usage.retransmitted_bytes and (self.sighted or not self.unsent)
        count = max(0, usage.retransmitted - self.syn_retries - self.unsent) if data else 0
        spurious = usage.spurious
        if spurious is not None:
            spurious = min(count, spurious + self.late_spurious)
        return Counts(count, max(count, usage.segments), spurious)

    def event(self, ts: float, host: str, counts: Counts) -> Retransmission:
        """Its RTT is the median of those just after retransmissions: a queue soon drains."""
        rtt, least = sorted(self.rtts)[len(self.rtts) // 2] if self.rtts else (None, None)
        count, segments, spurious = counts
        return Retransmission(
            ts, host, self.flow, count, segments, self.service, spurious, rtt, least
        )

"""What is known of a flow that retransmitted in one epoch, and the event that says so. No I/O."""

from dataclasses import dataclass
from typing import NamedTuple

from dropvote.events import Flow, Retransmission
from producers.agent.counters import Skip
from producers.agent.reporting.bursts import Run
from producers.agent.reporting.schedule import Need
from producers.agent.tracing.tracer import Traced
from producers.agent.watching.usage import Usage
from producers.kernel.namespace import Namespace
from producers.kernel.netlink.sockdiag import Connection
from producers.packets.replies import IcmpError

_RTT_GAP = 1.0  # seconds between readings of a flow's round-trip time
_MAX_RTTS = 31


class Counts(NamedTuple):
    retransmitted: int
    segments: int | None = None
    spurious: int | None = None
    syn_retries: int = 0

    @property
    def lost(self) -> int:
        """The segments of data that did not arrive."""
        return self.retransmitted - self.syn_retries - (self.spurious or 0)


@dataclass(slots=True)
class FlowState:
    namespace: Namespace
    flow: Flow
    service: str | None
    sighted: int = 0  # retransmissions on the established connection, as the source saw them
    run: Run | None = None  # its latest, which may have begun in an earlier epoch
    burst: Run | None = None  # the longest that this epoch has added to
    syn_retries: int = 0
    unsent: int = 0  # in the socket's counter, though the host failed to send them
    usage: Usage | None = None  # known once its socket has closed, or at the census
    lasting: Connection | None = None  # its socket, if that was open at the census
    late_spurious: int = 0
    stalled: bool | None = None  # when its socket was last read
    answered: bool | None = None  # its SYN, likewise
    packet_size: int = 0  # likewise
    traced_stalled: bool = False  # a trace was asked for because it is stalled
    retraced: bool = False  # that trace took the place of another
    sizing: bool = False  # its path waits for larger probes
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
        connection = None if self.namespace.closed else self.namespace.connection(self.flow)
        if connection:
            self._note(connection)
        return connection

    @property
    def unanswered(self) -> bool:
        return not self.sighted and (
            bool(self.syn_retries) if self.answered is None else not self.answered
        )

    def sight(self, now: float) -> None:
        """Note the time of a retransmission."""
        self.run = self.run.then(now, self.unanswered) if self.run else Run(now, now)
        if not self.burst or self.run.seconds > self.burst.seconds:
            self.burst = self.run

    def add(self, connection: Connection, usage: Usage, lasting: bool) -> None:
        self.usage = usage.plus(self.usage)
        self._note(connection)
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
        syns = self.syn_retries
        if usage and self.unanswered:
            syns = max(syns, usage.retransmitted - self.unsent)
        if usage is None:
            tries = syns if self.unanswered else None
            return Counts(self.sighted + syns, tries, None, syns)
        # A FIN has no bytes, and counts only for a stalled flow.
        counted = (usage.retransmitted_bytes or self.stalled) and (self.sighted or not self.unsent)
        count = max(0, usage.retransmitted - syns - self.unsent) if counted else 0
        spurious = usage.spurious
        if spurious is not None:
            spurious = min(count, spurious + self.late_spurious)
        return Counts(count + syns, max(count, usage.segments) + syns, spurious, syns)

    def event(self, ts: float, host: str, counts: Counts, icmp: IcmpError | None) -> Retransmission:
        """Its RTT is the median of those just after retransmissions: a queue soon drains."""
        rtt, least = sorted(self.rtts)[len(self.rtts) // 2] if self.rtts else (None, None)
        stalled = self.unanswered or self.stalled
        if self.usage is None and not stalled:
            stalled = None  # its last moments were not seen
        return Retransmission(
            ts,
            host,
            self.flow,
            counts.retransmitted,
            counts.segments,
            self.service,
            counts.spurious,
            rtt,
            least,
            stalled=stalled,
            timeouts=self.usage.timeouts if self.usage else None,
            syn_retries=counts.syn_retries,
            unanswered=self.unanswered,
            burst_at=round(self.burst.began, 3) if self.burst else None,
            burst_seconds=round(self.burst.seconds, 3) if self.burst else None,
            icmp=icmp.kind if icmp else None,
            icmp_from=icmp.sender if icmp else None,
            icmp_mtu=icmp.mtu if icmp else None,
        )

    def _note(self, connection: Connection) -> None:
        if self.lasting:
            return  # the census has the epoch's last word
        self.answered = not connection.connecting
        self.stalled = (
            connection.stalled and self.answered and (self.sighted > 0 or not self.unsent)
        )
        self.packet_size = connection.packet_size

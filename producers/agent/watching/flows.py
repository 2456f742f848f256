"""The flows that retransmitted in one epoch, and what has yet to be reported of each."""

from collections.abc import Iterator
from dataclasses import dataclass

from dropvote import limits
from dropvote.events import Flow, Path, Retransmission
from producers.agent.counters import Skip
from producers.agent.recent import Recent
from producers.agent.watching.segments import SegmentCounts
from producers.kernel.namespace import Namespace


@dataclass(slots=True)
class FlowState:
    namespace: Namespace
    service: str | None
    skip: Skip | None = None  # why its next retransmission starts no trace
    ts: float = 0.0  # of the first retransmission not yet reported
    unreported: int = 0
    reports: int = 0
    held: Path | None = None  # its path, until a retransmission proves not to be spurious


class Flows:
    """Folds a flow's retransmissions into one event a batch."""

    def __init__(self, host: str, segments: SegmentCounts) -> None:
        self._host, self._segments = host, segments
        self.states: dict[Flow, FlowState] = {}
        self._unreported: dict[Flow, FlowState] = {}
        self._discounts: Recent[Flow, int] = Recent(4096)

    @property
    def full(self) -> bool:
        return len(self.states) >= limits.MAX_FLOWS_PER_HOST

    def add(self, flow: Flow, state: FlowState, count: int, now: float) -> None:
        if not state.unreported:
            state.ts = now
            self._unreported[flow] = state
        state.unreported += count

    def discount(self, flow: Flow, count: int) -> None:
        """Note retransmissions that are in the socket's counter but are not to be reported."""
        self._discounts[flow] = self._discounts.get(flow, 0) + count

    def withdraw(self, flow: Flow) -> None:
        """Do not report a flow that turned out to be none of the fabric's business."""
        self._unreported.pop(flow, None)

    def report(self, last: bool = False) -> Iterator[Retransmission | Path]:
        """Yield what is unreported. The `last` report of an epoch also clears the table."""
        for flow, state in list(self._unreported.items()):
            # In a very long epoch a flow's last permitted event is kept for the end.
            if last or state.reports < limits.MAX_REPORTS_PER_FLOW - 1:
                del self._unreported[flow]
                count, segments = self._measure(flow, state)
                state.unreported = 0
                if count > 0:
                    state.reports += 1
                    yield Retransmission(state.ts, self._host, flow, count, segments, state.service)
                    if state.held:
                        yield state.held._replace(ts=state.ts)
                        state.held = None
        if last:
            self.states = {}

    def _measure(self, flow: Flow, state: FlowState) -> tuple[int, int | None]:
        """Prefer the socket's counter: the tracepoint fires once for a whole GSO bundle."""
        discount = self._discounts.pop(flow, 0)
        connection = None if state.namespace.closed else state.namespace.connection(flow)
        count, segments = (
            self._segments.since_last_event(connection) if connection else (None, None)
        )
        if count is None:
            return state.unreported, None
        # A count of 0: they were spurious, or in the last event before their lines had been read.
        reported = max(count - discount, min(count, 1))
        return reported, None if segments is None else max(segments, reported)

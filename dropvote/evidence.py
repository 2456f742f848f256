"""One epoch's events, joined by flow and with duplicates removed: all that the analysis reads."""

from dataclasses import dataclass, field
from typing import NamedTuple

from dropvote.events import Event, Flow, Heartbeat, Hops, Path, Retransmission, SlowPath


class FlowEvidence(NamedTuple):
    """What one host said of one flow in one epoch."""

    host: str
    flow: Flow
    retransmitted: int  # 0 when only the path arrived
    segments: int | None  # None unless every retransmission event gave it
    reports: int  # distinct retransmission events
    hops: Hops | None  # None when the flow was not traced
    destination: str  # where the probes went: the DIP of a VIP, else `flow.dst`
    service: str | None
    uncertain: bool
    ts: float  # of the flow's first event
    rtt: float | None = None  # of a slow flow


@dataclass
class Evidence:
    """An epoch. The order of `flows`, `slow_flows` and `hosts` means nothing."""

    epoch_start: int
    epoch_end: int
    flows: list[FlowEvidence] = field(default_factory=list)
    slow_flows: list[FlowEvidence] = field(default_factory=list)
    hosts: dict[str, int | None] = field(default_factory=dict)  # heard from: heartbeat segments
    refused_events: int = 0  # past a limit on one host
    late_events: int = 0
    rejected_events: int = 0
    skewed_hosts: list[str] = field(default_factory=list)


def _preference(path: Path | SlowPath) -> tuple[object, ...]:
    """Order a flow's paths, so that the one that votes does not depend on their arrival."""
    return (path.ts, -sum(hop is not None for hop in path.hops), repr(path))


class Tally:
    """Collects one epoch's events. Neither their order nor duplicates change the evidence."""

    def __init__(self, epoch_start: int, epoch_end: int) -> None:
        self.epoch_start, self.epoch_end = epoch_start, epoch_end
        self._reports: dict[tuple[str, Flow], dict[float, Retransmission]] = {}
        self._paths: dict[tuple[str, Flow], Path | SlowPath] = {}
        self._slow_paths: dict[tuple[str, Flow], Path | SlowPath] = {}
        self._heartbeats: dict[str, dict[float, int]] = {}

    def add(self, event: Event) -> None:
        beats = self._heartbeats.setdefault(event.host, {})
        if isinstance(event, Heartbeat):
            if event.segments is not None:
                beats[event.ts] = max(event.segments, beats.get(event.ts, 0))
            return
        key = (event.host, event.flow)
        if isinstance(event, Retransmission):
            reports = self._reports.setdefault(key, {})
            first = reports.setdefault(event.ts, event)
            if first != event:
                reports[event.ts] = max(first, event, key=repr)
        else:
            paths = self._paths if isinstance(event, Path) else self._slow_paths
            known = paths.setdefault(key, event)
            if known != event:
                paths[key] = min(known, event, key=_preference)

    def evidence(self) -> Evidence:
        return Evidence(
            self.epoch_start,
            self.epoch_end,
            flows=[
                _join(key, list(self._reports.get(key, {}).values()), self._paths.get(key))
                for key in self._reports.keys() | self._paths.keys()
            ],
            slow_flows=[_join(key, [], path) for key, path in self._slow_paths.items()],
            hosts={h: sum(b.values()) if b else None for h, b in self._heartbeats.items()},
        )


def _join(
    key: tuple[str, Flow], reports: list[Retransmission], path: Path | SlowPath | None
) -> FlowEvidence:
    host, flow = key
    events: list[Retransmission | Path | SlowPath] = [*reports, path] if path else [*reports]
    segments = [report.segments for report in reports if report.segments is not None]
    return FlowEvidence(
        host,
        flow,
        sum(report.retransmitted for report in reports),
        sum(segments) if reports and len(segments) == len(reports) else None,
        len(reports),
        path.hops if path else None,
        path.wire.dst if path and path.wire else flow.dst,
        min((event.service for event in events if event.service), default=None),
        path.uncertain if path else False,
        float(min(event.ts for event in events)),
        path.rtt if isinstance(path, SlowPath) else None,
    )

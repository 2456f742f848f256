"""One epoch's events, joined by flow and with duplicates removed: all that the analysis reads."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain, groupby
from operator import itemgetter
from typing import Any, NamedTuple

from dropvote import limits
from dropvote.events import Event, Flow, Heartbeat, Hops, Path, Retransmission, Sample, SlowPath
from dropvote.refusals import Refusals

_new = tuple.__new__  # skips a named tuple's Python-level constructor
_NO_DELAY: tuple[float, Any, Any] = (-float("inf"), None, None)  # queue, RTT, least RTT


class FlowEvidence(NamedTuple):
    """What one host said of one flow in one epoch."""

    host: str
    flow: Flow
    retransmitted: int  # 0 when only the path arrived
    segments: int | None  # None unless every retransmission event gave it
    reports: int  # distinct retransmission events
    hops: Hops | None  # None when the flow was not traced
    destination: str  # where the probes went: the backend of a VIP, else `flow.dst`
    service: str | None
    uncertain: bool
    ts: float  # of the flow's first event
    rtt: float | None = None  # smoothed, at the report that shows the longest queue
    min_rtt: float | None = None
    spurious: int | None = None  # of `retransmitted`; None unless some event gave it
    weight: float | None = None  # 1 over its chance of being picked, if it is a sample


@dataclass
class Evidence:
    """An epoch. The order of its lists of flows, and of `hosts`, means nothing."""

    epoch_start: int
    epoch_end: int
    flows: list[FlowEvidence] = field(default_factory=list)
    slow_flows: list[FlowEvidence] = field(default_factory=list)
    hosts: dict[str, int | None] = field(default_factory=dict)  # heard from: heartbeat segments
    refused_events: int = 0  # past a limit on one host
    late_events: int = 0
    rejected_events: int = 0
    skewed_hosts: list[str] = field(default_factory=list)
    skewed_events: int = 0
    heartbeat_hosts: int = 0
    # Sampled flows that do not vote. One that retransmitted is in `flows`, with its `weight`, and
    # here too only if its sample has its only path.
    samples: list[FlowEvidence] = field(default_factory=list)


def _preference(path: Path | SlowPath | Sample) -> tuple[object, ...]:
    """Order a flow's paths, so that the one that votes does not depend on their arrival."""
    return (path.ts, -sum(hop is not None for hop in path.hops), repr(path))


class Tally:
    """Collects one epoch's events. Neither their order nor duplicates change the evidence.

    That holds past the limits on a host too: what stays is its lowest five-tuples and their
    earliest reports, and an event that falls outside those can never come back inside.
    """

    def __init__(self, epoch_start: int, epoch_end: int) -> None:
        self.epoch_start, self.epoch_end = epoch_start, epoch_end
        self.refusals = Refusals()
        self._reports: dict[tuple[str, Flow, float], Retransmission] = {}
        self._paths: dict[tuple[str, Flow], Any] = {}
        self._slow_paths: dict[tuple[str, Flow], Any] = {}
        self._heartbeats: dict[tuple[str, float], Heartbeat] = {}
        self._samples: dict[tuple[str, Flow], Any] = {}
        self._room = limits.MAX_REPORTS_PER_HOST  # events to take before the limits are applied

    def add(self, event: Event) -> None:
        self.extend((event,))

    def extend(self, events: Iterable[Event]) -> None:
        reports, heartbeats, room = self._reports, self._heartbeats, self._room
        traces = {Path: self._paths, SlowPath: self._slow_paths, Sample: self._samples}
        for event in events:
            if isinstance(event, Retransmission):
                key = (event.host, event.flow, event.ts)
                report = reports.setdefault(key, event)
                if report is not event and report != event:
                    reports[key] = max(report, event, key=repr)
            elif isinstance(event, Heartbeat):
                beat = heartbeats.setdefault((event.host, event.ts), event)
                if beat.segments is None or beat.segments < (event.segments or 0):
                    heartbeats[event.host, event.ts] = event
            else:
                paths = traces[type(event)]
                path = paths.setdefault((event.host, event.flow), event)
                if path is not event and path != event:
                    paths[event.host, event.flow] = min(path, event, key=_preference)
            room -= 1
            if room <= 0:
                room = 2 * self._apply_limits() + limits.MAX_REPORTS_PER_HOST
        self._room = room

    def events(self) -> Iterator[Event]:
        """Give the events that count. With `refusals`, they make an equal tally."""
        self._apply_limits()
        return chain.from_iterable(kind.values() for kind in self._kinds())

    def evidence(self) -> Evidence:
        self._apply_limits()
        hosts: dict[str, int | None] = {}
        for _, host, segments in self._heartbeats.values():
            before = hosts.get(host)
            hosts[host] = segments if before is None else before + (segments or 0)
        heartbeat_hosts = len(hosts)

        reports: dict[tuple[str, Flow], list[Retransmission]] = {}
        for key, report in self._reports.items():
            reports.setdefault(key[:2], []).append(report)
        paths = self._paths
        flows = [_join(key, of_flow, paths.get(key)) for key, of_flow in reports.items()]
        flows += [_join(key, [], path) for key, path in paths.items() if key not in reports]
        slow_flows = [_join(key, [], path) for key, path in self._slow_paths.items()]
        samples = self._samples.copy()
        if samples:
            flows = [_with_sample(flow, samples.pop(flow[:2], None)) for flow in flows]
        clean = list(map(_sampled, samples.values()))
        for flow in flows if self._samples else ():
            if flow.weight and flow.hops is None:
                path = _sampled(self._samples[flow[:2]])
                clean.append(flow._replace(hops=path.hops, destination=path.destination))
        hosts = dict.fromkeys(map(itemgetter(0), chain(flows, slow_flows, clean))) | hosts
        return Evidence(
            self.epoch_start,
            self.epoch_end,
            flows,
            slow_flows,
            hosts,
            refused_events=self.refusals.count(),
            heartbeat_hosts=heartbeat_hosts,
            samples=clean,
        )

    def _kinds(self) -> tuple[dict[Any, Any], ...]:
        return self._reports, self._paths, self._slow_paths, self._heartbeats, self._samples

    def _apply_limits(self) -> int:
        """Refuse what is past a limit, and give the number of events that stay."""
        held = Counter(map(itemgetter(0), chain(*self._kinds())))
        lowest = min(limits.MAX_REPORTS_PER_FLOW, limits.MAX_FLOWS_PER_HOST)
        if busy := {host for host, events in held.items() if events > lowest}:
            keys: dict[str, list[list[Any]]] = defaultdict(lambda: [[], [], [], [], []])
            for index, kind in enumerate(self._kinds()):
                for key in kind:
                    if key[0] in busy:
                        keys[key[0]][index].append(key)
            for of_host in keys.values():
                for kind, refused in zip(self._kinds(), _past_limits(*of_host), strict=True):
                    for key in refused:
                        self.refusals.add((type(kind.pop(key)).__name__, key))
        return sum(map(len, self._kinds()))


def _past_limits(
    reports: list[Any],
    paths: list[Any],
    slow_paths: list[Any],
    heartbeats: list[Any],
    samples: list[Any],
) -> list[list[Any]]:
    """Of one host's keys of each kind, give those to refuse."""
    flows = sorted({key[1] for key in chain(reports, paths, slow_paths)})
    allowed = set(flows[: limits.MAX_FLOWS_PER_HOST])
    refused_reports: list[Any] = []
    room = limits.MAX_REPORTS_PER_HOST
    for flow, group in groupby(sorted(reports), itemgetter(1)):
        of_flow = list(group)
        kept = min(len(of_flow), limits.MAX_REPORTS_PER_FLOW, room) if flow in allowed else 0
        refused_reports += of_flow[kept:]
        room -= kept
    return [
        refused_reports,
        [key for key in paths if key[1] not in allowed],
        [key for key in slow_paths if key[1] not in allowed],
        sorted(heartbeats)[limits.MAX_REPORTS_PER_FLOW :],
        sorted(samples)[limits.MAX_FLOWS_PER_HOST :],
    ]


def _join(
    key: tuple[str, Flow], reports: list[Retransmission], path: Path | SlowPath | None
) -> FlowEvidence:
    host, flow = key
    if path is None:
        first, service, hops, destination, uncertain = reports[0].ts, None, None, flow.dst, False
    else:
        first, service, hops, uncertain = path.ts, path.service, path.hops, path.uncertain
        destination = (path.wire or flow).dst
    retransmitted = 0
    segments = 0 if reports else None
    spurious, delay = None, _NO_DELAY
    for ts, _, _, count, sent, label, needless, rtt, least in reports:
        retransmitted += count
        segments = None if segments is None or sent is None else segments + sent
        if ts < first:
            first = ts
        if label and (service is None or label < service):
            service = label
        if needless is not None:
            spurious = (spurious or 0) + needless
        if rtt is not None and least is not None:
            delay = max(delay, (rtt - least, rtt, least))
    delays = (path.rtt, None) if type(path) is SlowPath else delay[1:]
    counts = (host, flow, retransmitted, segments, len(reports))
    traced = (hops, destination, service, uncertain, float(first))
    return _new(FlowEvidence, (*counts, *traced, *delays, spurious, None))


def _sampled(sample: Sample) -> FlowEvidence:
    ts, host, flow, hops, segments, weight, rtt, least, service, wire, uncertain = sample
    dst = (wire or flow)[2]
    return _new(
        FlowEvidence,
        (host, flow, 0, segments, 0, hops, dst, service, uncertain, ts, rtt, least, None, weight),
    )


def _with_sample(flow: FlowEvidence, sample: Sample | None) -> FlowEvidence:
    """A sample knows all of the epoch's segments. Its path is not taken: it would vote."""
    if sample is None:
        return flow
    if flow.rtt is None:
        flow = flow._replace(rtt=sample.rtt, min_rtt=sample.min_rtt)
    return flow._replace(segments=max(flow.segments or 0, sample.segments), weight=sample.weight)

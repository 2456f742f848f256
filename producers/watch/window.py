"""The last minutes' events, put together as those of one long epoch. No I/O.

One host sees too few flows in a few seconds to blame a link on them alone.
"""

from collections import defaultdict, deque
from collections.abc import Iterator

from dropvote.events import Event, Flow, Heartbeat, Hops, Path, Retransmission, Sample

SECONDS = 300
MAX_EVENTS = 50_000  # past which the oldest epochs go sooner


class Window:
    def __init__(self) -> None:
        self._epochs: deque[tuple[int, list[Event]]] = deque()

    @property
    def start(self) -> int:
        return self._epochs[0][0]

    def add_epoch(self, start: int, events: list[Event]) -> None:
        epochs = self._epochs
        if epochs:
            epochs[-1] = epochs[-1][0], without_stalls(epochs[-1][1])
        epochs.append((start, events))
        while len(epochs) > 1 and (
            self.start <= start - SECONDS or sum(len(each) for _, each in epochs) > MAX_EVENTS
        ):
            epochs.popleft()

    def events(self) -> list[Event]:
        return [event for _, events in self._epochs for event in events]


def merged(events: list[Event]) -> Iterator[Event]:
    """Give each flow one path and one sample. Its reports are added up by the analysis."""
    flows: dict[Flow, list[Event]] = defaultdict(list)
    for event in events:
        if isinstance(event, Heartbeat):
            yield event
        else:
            flows[event.flow].append(event)
    for of_flow in flows.values():
        yield from _of_one_flow(of_flow)


def without_stalls(events: list[Event]) -> list[Event]:
    """Leave out an epoch's stalled flows. One that is still stalled is reported again."""
    stalled = {e.flow for e in events if isinstance(e, Retransmission) and e.stalled}
    return [e for e in events if isinstance(e, Heartbeat) or e.flow not in stalled]


def _differ(a: Hops, b: Hops) -> bool:
    return any(x and y and x != y for x, y in zip(a, b, strict=False))


def _of_one_flow(events: list[Event]) -> Iterator[Event]:
    traces = [event for event in events if isinstance(event, Path | Sample)]
    last = next((e for e in reversed(events) if isinstance(e, Retransmission)), None)
    if last and last.stalled:  # how it fared before the fault says nothing of that
        yield last
        yield from [each for each in traces if isinstance(each, Path)][-1:]
        return
    if moved := [each.ts for each in traces if _differ(each.hops, traces[-1].hops)]:
        events = [event for event in events if event.ts > max(moved)]
        traces = [each for each in traces if each.ts > max(moved)]
    reports = [event for event in events if isinstance(event, Retransmission)]
    yield from reports
    if not traces:
        return
    best = max(traces, key=lambda each: (sum(map(bool, each.hops)), not each.uncertain))
    marks = {name: getattr(best, name) for name in ("hops", "wire", "uncertain", "rationed")}
    if reports:
        yield Path(best.ts, best.host, best.flow, service=best.service, **marks)
    if samples := [each for each in traces if isinstance(each, Sample)]:
        # An epoch's reports and samples have the same time, and count the same segments.
        by_epoch = {e.ts: e.segments or 0 for e in reports} | {e.ts: e.segments for e in samples}
        segments = sum(by_epoch.values())
        estimate = sum(each.weight * each.segments for each in samples)
        weight = max(1.0, estimate / max(1, segments))
        yield samples[-1]._replace(segments=segments, weight=weight, **marks)

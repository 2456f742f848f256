"""Which workloads each incident has hurt, counted from the verdicts that blame its place."""

import threading
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping

import msgspec

from dropvote.faults import Kind, Subject
from dropvote.incidents import Incident
from sinks.names.spelling import workloads_of
from sinks.records import Json

# An incident opens a few epochs after its first flows, and an epoch may be published again.
RECENT_EPOCHS = 10
MAX_WORKLOADS = 50  # of one incident

_FLOW = ("src", "sport", "dst", "dport")

Flows = dict[str, set[int]]  # of each workload, by their hashes


def _blamed(verdict: Json) -> Iterator[Subject]:
    if subject := verdict.get("subject"):
        yield from msgspec.convert(subject, Subject).parts
    elif verdict.get("noise") or verdict.get("reason") not in (None, "fault"):
        return
    elif verdict.get("switch"):
        yield Subject(Kind.SWITCH, verdict["switch"])
    elif link := verdict.get("link"):
        yield Subject.link(link["from"], link["to"])
    yield from (Subject.link(link["from"], link["to"]) for link in verdict.get("candidates") or ())


class Harm:
    """Any thread may use it."""

    def __init__(self, settled: Mapping[str, Mapping[str, int]] | None = None) -> None:
        """`settled` is what `totals` gave before a restart."""
        self.changes = 0
        self._lock = threading.Lock()
        self._settled = {id: Counter(flows) for id, flows in (settled or {}).items()}
        self._recent: dict[int, dict[frozenset[Subject], Flows]] = defaultdict(dict)

    def add(self, verdict: Json) -> None:
        if (workloads := workloads_of(verdict)) and (members := frozenset(_blamed(verdict))):
            flow = hash((verdict["host"], *(verdict["flow"][part] for part in _FLOW)))
            with self._lock:
                hit = self._recent[verdict["epoch_start"]].setdefault(members, defaultdict(set))
                for workload in workloads:
                    hit[workload].add(flow)
                self.changes += 1

    def of(self, incident: Incident) -> dict[str, int]:
        """Give the flows that it hit of each workload, the worst first."""
        with self._lock:
            flows = self._settled.get(incident.id, Counter()) + self._count(incident, self._recent)
        return dict(sorted(flows.items(), key=lambda item: (-item[1], item[0]))[:MAX_WORKLOADS])

    def totals(self, incidents: Iterable[Incident]) -> dict[str, dict[str, int]]:
        return {incident.id: flows for incident in incidents if (flows := self.of(incident))}

    def settle(self, incidents: Iterable[Incident]) -> None:
        """Keep only counts of all but the recent epochs, and only for these incidents."""
        with self._lock:
            if old := sorted(self._recent)[:-RECENT_EPOCHS]:
                self._settled = {
                    i.id: self._settled.get(i.id, Counter()) + self._count(i, old)
                    for i in incidents
                }
                for start in old:
                    del self._recent[start]

    def _count(self, incident: Incident, epochs: Iterable[int]) -> Counter[str]:
        counts: Counter[str] = Counter()
        if during := [start for start in epochs if incident.start <= start < incident.last_blamed]:
            places = incident.members.union(incident.earlier_candidates)
            for start in during:
                for members, hit in self._recent[start].items():
                    if members & places:
                        counts.update({workload: len(flows) for workload, flows in hit.items()})
        return counts

"""Findings as the `faults` of a ranking, and as the older lists that are views of those."""

from collections import Counter

import numpy as np
from msgspec.structs import replace

from dropvote.analysis.findings import Finding, Findings
from dropvote.analysis.paths.cables import ports_at_fault
from dropvote.analysis.paths.routes import Routes
from dropvote.arrays import NONE
from dropvote.faults import CAUSES, NETWORK, Alarm, Fault, Kind, Recovery
from dropvote.results import Json, to_json
from dropvote.topology import Link

MAX_CANDIDATES = 64  # of one fault
MAX_SERVICES = 20  # of one fault
_MOST_IN_JSON = 2**53  # the largest integer that every reader holds exactly
_ALWAYS = (  # the fields of a fault that an entry of `blamed` has
    *("flows", "retransmissions", "drop_rate", "drop_rate_interval", "evidence", "epochs"),
    *("segments", "lost_per_second", "services"),
)
_IF_KNOWN = ("peer_segments", "other_services", "rtt")


def link_json(link: Link) -> Json:
    return {"from": link[0], "to": link[1]}


def figure(value: float | None) -> float | None:
    return None if value is None else float(f"{value:.3g}")


def links_of(fault: Fault) -> list[Link]:
    """Give the directed links that a fault is, or may be."""
    return [link for subject in fault.subjects for link in subject.links][:MAX_CANDIDATES]


class Publisher:
    """Completes each fault from its flows."""

    def __init__(self, findings: Findings, seconds: int, latency: bool) -> None:
        self._findings, self._seconds, self._latency = findings, seconds, latency
        self._routes: Routes = findings.routes

    def lists(self, in_order: bool) -> Json:
        """Give a ranking's lists. Unless the faults are `in_order`, the worst are put first."""
        findings = self._findings
        found = [(self._completed(finding), finding) for finding in findings.faults]
        if not in_order:
            found.sort(key=lambda pair: _badness(pair[0]), reverse=True)
        blamed = [(fault, finding) for fault, finding in found if CAUSES[fault.cause].reason]
        congested = [(fault, finding) for fault, finding in found if fault.cause == "congestion"]
        lists = {
            "faults": [to_json(fault) for fault, _ in found],
            "suspected": [to_json(self._completed(finding)) for finding in findings.suspected],
            "blamed": self._link_entries(blamed),
            "congested": self._link_entries(congested),
            "blamed_switches": [
                {"name": fault.subject.name} | _harm(fault)
                for fault, _ in blamed
                if fault.subject.kind is Kind.SWITCH
            ],
        }
        if findings.recoveries is not None:
            lists["recoveries"] = list(map(to_json, findings.recoveries))
            lists["recovering"] = [
                _recovering(recovery)
                for recovery in findings.recoveries
                if recovery.subject.kind in (Kind.LINK, Kind.SWITCH)
            ]
        return lists

    def _completed(self, finding: Finding) -> Fault:
        assert finding.fault
        fault, routes, stuck = finding.fault, self._routes, self._findings.stuck
        flows = finding.flows
        labels = routes.flows.service[flows]
        services = Counter(routes.flows.named(labels[labels != NONE]))
        lost = None
        if fault.segments is not None and fault.drop_rate is not None:
            lost = fault.segments * fault.drop_rate / self._seconds
        low, high = map(figure, fault.drop_rate_interval or (None, None))
        resent = int(min(routes.counts[flows].sum(dtype=float), _MOST_IN_JSON))
        subject = fault.subject
        if len(links := links_of(fault)) == 1:  # one of parallel cables is a subject of its own
            ports = ports_at_fault(routes, links[0], flows)
            if ports != routes.fabric.topology.ports(*links[0]):
                subject = replace(subject, source_port=ports[0], target_port=ports[1])
        return replace(
            fault,
            subject=subject,
            candidates=fault.candidates[:MAX_CANDIDATES],
            flows=len(flows),
            retransmissions=0 if self._latency else resent,
            stalled=0 if stuck is None else int(stuck[flows].sum()),
            drop_rate=figure(fault.drop_rate),
            drop_rate_interval=None if low is None else (low, high),
            evidence=None if fault.evidence is None else round(fault.evidence, 1),
            segments=figure(fault.segments),
            peer_segments=figure(fault.peer_segments),
            lost_per_second=figure(lost),
            services=dict(services.most_common(MAX_SERVICES)),
            other_services=max(len(services) - MAX_SERVICES, 0),
            rtt=float(np.median(routes.flows.rtt[flows])) if self._latency and len(flows) else None,
        )

    def _link_entries(self, found: list[tuple[Fault, Finding]]) -> list[Json]:
        """Give an entry for each direction and each candidate of the faults that are links'."""
        entries = []
        for whole, finding in found:
            ways = [(self._completed(way), way.flows) for way in finding.ways]
            for fault, flows in ways or [(whole, finding.flows)]:
                links, shared = links_of(fault), _harm(fault)
                if fault.candidates:
                    shared["candidates"] = list(map(link_json, links))
                for link in links:
                    ports = ports_at_fault(self._routes, link, flows)
                    ends = dict(zip(("from_port", "to_port"), ports, strict=True))
                    entries.append(link_json(link) | ends | shared)
        return _each_once(entries)


def _badness(fault: Fault) -> tuple[bool, bool, int]:
    """What opens an incident comes first, the network before the rest, and then by flows."""
    alarm = CAUSES[fault.cause].alarms[fault.subject.kind]
    return alarm is not Alarm.NONE, fault.subject.kind in NETWORK, fault.flows


def _harm(fault: Fault) -> Json:
    harm = {name: getattr(fault, name) for name in _ALWAYS}
    harm |= {name: getattr(fault, name) for name in _IF_KNOWN if getattr(fault, name)}
    harm["drop_rate_interval"] = fault.drop_rate_interval and list(fault.drop_rate_interval)
    return harm | {"reason": CAUSES[fault.cause].reason or fault.cause}


def _each_once(entries: list[Json]) -> list[Json]:
    """Keep one entry for a link that is a candidate of two faults: that of the narrower one."""
    kept: dict[Link, Json] = {}
    for entry in sorted(entries, key=lambda entry: len(entry.get("candidates", ()))):
        kept.setdefault((entry["from"], entry["to"]), entry)
    return [entry for entry in entries if kept[entry["from"], entry["to"]] is entry]


def _recovering(recovery: Recovery) -> Json:
    subject = recovery.subject
    name = link_json(subject.links[0]) if subject.links else {"name": subject.name}
    return name | {"repaired": recovery.repaired, "clean_segments": recovery.clean_segments}

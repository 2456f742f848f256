"""The values of the sink's metrics. Each scrape builds them afresh, so a recovered link is gone."""

import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping

from prometheus_client import CollectorRegistry, Metric, ProcessCollector
from prometheus_client.registry import Collector

from dropvote.completeness import reporting_hosts, tracing_fails
from dropvote.faults import Kind
from dropvote.incidents import OPEN, Incident, faults_in, suspected_in
from dropvote.incidents.causes import LOSS, sentence_of
from dropvote.incidents.grouping import storm_summary
from dropvote.incidents.reading import LISTED_KINDS
from dropvote.kafka.fabrics import with_fabric_label
from dropvote.printable import printable
from sinks.records import Json
from sinks.service import Service
from sinks.status.cut_off import hosts_down
from sinks.status.freshness import freshness
from sinks.web.metric_names import METRICS

MAX_RANKED = 100  # links, and switches, with votes
MAX_BLAMED = 200  # links, switches, and incidents
MAX_SERVICES = 5  # for each of those
MAX_LABEL_LENGTH = 512

INCOMPLETE = (
    "flows_without_path",
    "partial_paths",
    "empty_paths",
    "unfit_paths",
    "late_events",
    "rejected_events",
    "refused_events",
    "skewed_events",
    "expired_records",
)

Labels = dict[str, str]
Sample = tuple[str, Labels, float | None]  # with no value there is no series


def _link(entry: Json) -> Labels:
    return {"from": entry["from"], "to": entry["to"]}


def _services(name: str, labels: Labels, services: Mapping[str, float]) -> Iterator[Sample]:
    for service in sorted(services, key=lambda s: -services[s])[:MAX_SERVICES]:
        yield name, {**labels, "service": service}, services[service]


def _blame(kind: str, labels: Labels, entry: Json) -> Iterator[Sample]:
    yield f"{kind}_blamed", labels, 1
    yield f"{kind}_drop_ratio", labels, entry.get("drop_rate")
    yield from _services(f"{kind}_service_flows", labels, entry.get("services") or {})


def _drops(ranking: Json) -> Iterator[Sample]:
    for entry in ranking["links"][:MAX_RANKED]:
        yield "link_votes", _link(entry), entry["votes"]
        yield "link_flows", _link(entry), entry.get("flows")
    for entry in (ranking.get("switches") or [])[:MAX_RANKED]:
        yield "switch_votes", {"switch": entry["name"]}, entry["votes"]
    for entry in ranking["blamed"][:MAX_BLAMED]:
        yield from _blame("link", _link(entry), entry)
    for entry in (ranking.get("blamed_switches") or [])[:MAX_BLAMED]:
        yield from _blame("switch", {"switch": entry["name"]}, entry)
    congested = ranking.get("congested") or []
    for entry in congested[:MAX_BLAMED]:
        yield "link_congested", _link(entry), 1
        yield "link_congestion_drop_ratio", _link(entry), entry.get("drop_rate")
    completeness = ranking.get("completeness") or {}
    for reason in INCOMPLETE:
        yield "ranking_incomplete", {"reason": reason}, completeness.get(reason)
    yield "ranking_timestamp_seconds", {}, ranking["epoch_end"]
    yield "ranking_flows", {}, ranking.get("flows")
    yield "ranking_blamed_links", {}, len(ranking["blamed"])
    kinds = Counter((fault.cause, fault.subject.kind) for fault in faults_in(ranking))
    for (cause, kind), number in kinds.most_common(MAX_RANKED):
        yield "ranking_faults", {"cause": cause, "kind": kind.value}, number
    yield "ranking_suspected_faults", {}, len(suspected_in(ranking))
    yield "ranking_congested_links", {}, len(congested)
    yield "ranking_samples", {}, completeness.get("samples")
    yield "ranking_paths_unusable", {}, tracing_fails(ranking)
    yield "background_drop_ratio", {}, ranking.get("background_drop_rate")
    yield "hosts_reporting", {}, reporting_hosts(ranking)
    yield "hosts_skewed", {}, len(completeness.get("skewed_hosts") or ())


def _latency(ranking: Json) -> Iterator[Sample]:
    for entry in ranking["links"][:MAX_RANKED]:
        yield "latency_link_votes", _link(entry), entry["votes"]
    for entry in ranking["blamed"][:MAX_BLAMED]:
        yield "latency_link_blamed", _link(entry), 1
    for entry in (ranking.get("blamed_switches") or [])[:MAX_BLAMED]:
        yield "latency_switch_blamed", {"switch": entry["name"]}, 1
    yield "latency_flows", {}, ranking.get("flows")


def _alert_summary(incident: Incident) -> str:
    """Loss on a link or a switch keeps the words that its alert has always had."""
    kind = incident.subject.kind
    if incident.cause != LOSS or not incident.is_listed:
        return sentence_of(incident.fault)
    where = " on several ports" * (kind is Kind.SWITCH)
    return f"{kind.capitalize()} {incident.title} is dropping packets{where}"


def _incident(incident: Incident) -> Iterator[Sample]:
    """These labels end up in pages and tickets, so control characters are escaped."""
    fault, key, shown = incident.fault, {"incident": incident.id}, incident.to_json()
    place = {name: shown[name] for name in ("kind", "title", "switch", "severity", "storm")}
    place |= shown["link"] or {}
    labels = {**key, **{label: printable(value) for label, value in place.items() if value}}
    if incident.maintenance:
        labels["maintenance"] = "true"
    yield "other_" * (not incident.is_listed) + "incident_impact_flows", labels, incident.impact
    words = {"cause": fault.cause, "summary": _alert_summary(incident)}
    words |= {"previous": incident.previous} if incident.previous else {}
    yield "incident_info", key | {label: printable(text) for label, text in words.items()}, 1
    yield "incident_start_timestamp_seconds", key, incident.start
    yield "incident_drop_ratio", key, fault.drop_rate
    yield "incident_lost_packets_per_second", key, fault.lost_per_second
    yield "incident_waiting_for_traffic", key, incident.waiting_for_traffic
    for workload, flows in list((incident.workloads or {}).items())[:MAX_SERVICES]:
        yield "incident_workload_flows", {**key, "workload": workload}, flows
    services = {printable(name): flows for name, flows in fault.services.items()}
    yield from _services("incident_service_flows", key, services)


def _storms(incidents: list[Incident]) -> Iterator[Sample]:
    storms: dict[tuple[str, str], list[Incident]] = defaultdict(list)
    for incident in incidents:
        if incident.storm and not incident.maintenance:
            storms[incident.storm, incident.severity].append(incident)
    for (storm, severity), own in storms.items():
        labels = {"storm": storm, "severity": severity}
        summary = printable(storm_summary(own))
        yield "storm_incidents", labels | {"summary": summary}, len(own)


def _incidents(incidents: list[Incident]) -> Iterator[Sample]:
    """Where some must be left out, they are those that a storm's alert speaks for."""
    for incident in sorted(incidents, key=lambda i: bool(i.storm))[:MAX_BLAMED]:
        yield from _incident(incident)
    yield from _storms(incidents)
    listed = sum(incident.is_listed for incident in incidents)
    yield "incidents_open", {}, listed
    others = Counter(i.subject.kind.value for i in incidents if not i.is_listed)
    for kind in Kind:
        if kind not in LISTED_KINDS:
            yield "other_incidents_open", {"kind": kind.value}, others[kind]


def _samples(service: Service) -> Iterator[Sample]:
    view = service.live.view
    age, stale = freshness(
        view.ranking, view.vitals.published, time.time(), service.settings.stale_after
    )
    yield "ranking_age_seconds", {}, age
    yield "ranking_stale", {}, stale
    yield "incidents_known", {}, view.incidents_known
    if view.ranking:
        yield from _drops(view.ranking)
        yield from _incidents([i for i in view.incidents if i.status == OPEN])
        yield "hosts_down", {}, len(hosts_down(view.incidents, service.topology.current()))
        yield "hosts_expected", {}, view.vitals.expected_hosts
    yield from _latency(view.latency_ranking or {"links": [], "blamed": [], "flows": 0})
    for host in service.silent_agents.silent:
        yield "host_silent", {"host": host}, 1
    for window in view.maintenance[:MAX_BLAMED]:
        yield "maintenance_end_timestamp_seconds", {"title": window.title}, window.end
    yield from _sink(service)


def _sink(service: Service) -> Iterator[Sample]:
    yield "sink_info", {"url": service.settings.url}, 1
    yield "sink_redis_evicted_keys_total", {}, service.live.evicted_keys
    for right in service.rights.missing:
        yield "sink_missing_right", {"right": str(right)}, 1
    for check, passes in service.checks().items():
        yield "sink_check_ok", {"check": check}, passes
    if service.recorder:  # neither of these keeps the sink from being ready
        yield "sink_check_ok", {"check": "history"}, service.recorder.disk.up
        yield "sink_history_bytes", {}, service.recorder.bytes
    if service.namer:
        yield "sink_check_ok", {"check": "kubernetes"}, service.namer.stale_since is None
    yield "sink_topology_ok", {}, service.topology.error is None
    for topic, lag in service.lag().items():
        yield "sink_lag_records", {"topic": topic}, lag
    for archive in service.archives:
        for topic, count in archive.follower.rejected.items():
            yield "sink_rejected_records_total", {"topic": topic}, count


class SinkCollector(Collector):
    def __init__(self, service: Service) -> None:
        self._service = service

    def collect(self) -> Iterable[Metric]:
        families: dict[str, Metric] = {}
        seen = set()
        for name, labels, value in _samples(self._service):
            labels = {label: text[:MAX_LABEL_LENGTH] for label, text in labels.items()}
            series = (name, *labels.items())
            if value is None or series in seen:
                continue
            seen.add(series)
            if name not in families:
                base = name.removesuffix("_total")
                kind = "gauge" if base == name else "counter"
                families[name] = Metric(f"dropvote_{base}", METRICS[name][1], kind)
            families[name].add_sample(f"dropvote_{name}", labels, float(value))
        return families.values()


def registry_for(service: Service) -> CollectorRegistry:
    registry = CollectorRegistry()
    registry.register(SinkCollector(service))
    ProcessCollector(registry=registry)
    return with_fabric_label(registry, service.store.fabric)

"""The agent's own Prometheus metrics."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from prometheus_client import CollectorRegistry, ProcessCollector, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from dropvote.endpoints import Endpoint
from dropvote.errors import UserError
from dropvote.kafka.fabrics import with_fabric_label
from producers.agent.counters import Counters


def _counter(name: str, text: str, label: str, values: Mapping[str, int]) -> Metric:
    family = CounterMetricFamily(f"dropvote_agent_{name}", text, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family


class AgentCollector(Collector):
    def __init__(self, counters: Counters, source: str) -> None:
        self._counters, self._source = counters, source

    def collect(self) -> Iterator[Metric]:
        now = self._counters
        yield _counter("seen", "Retransmissions seen.", "source", {self._source: now.seen})
        traced = {
            "retransmission": now.traced,
            "latency": now.traced_slow,
            "sample": now.traced_samples,
        }
        yield _counter("traced", "Flows traced.", "cause", traced)
        yield CounterMetricFamily("dropvote_agent_samples", "Samples reported.", now.samples)
        skipped = {str(reason): count for reason, count in now.skipped.items()}
        yield _counter("skipped", "Retransmissions that led to no trace.", "reason", skipped)
        lost = {str(reason): count for reason, count in now.lost.items()}
        yield _counter("lost", "Retransmissions or events that were lost.", "reason", lost)
        replies = {"true": now.replies, "false": now.stray_replies}
        yield _counter("replies", "Time Exceeded messages heard.", "matched", replies)
        yield CounterMetricFamily("dropvote_agent_probes", "Probes sent.", now.probes)
        yield CounterMetricFamily("dropvote_agent_published", "Events delivered.", now.published)
        yield GaugeMetricFamily(
            "dropvote_agent_queued_events", "Events held for Kafka.", now.queued
        )


@contextmanager
def serving(
    listen: Endpoint, counters: Counters, source: str, fabric: str | None
) -> Iterator[None]:
    """Serve /metrics from a thread. Raises UserError."""
    registry = CollectorRegistry()
    registry.register(AgentCollector(counters, source))
    ProcessCollector(registry=registry)
    try:
        server, _ = start_http_server(listen.port, listen.host, with_fabric_label(registry, fabric))
    except OSError as error:
        raise UserError(
            f"Cannot listen on {listen}: {error.strerror}. Give --listen another address or port."
        ) from None
    with server:
        try:
            yield
        finally:
            server.shutdown()

"""Every metric of a stream worker."""

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

from dropvote.kafka.fabrics import with_fabric_label

_SECONDS = (0.05, 0.1, 0.25, 0.5, 1, 2, 5, 10, 30, 60, 300)


class Metrics:
    def __init__(self, fabric: str | None = None) -> None:
        registry = CollectorRegistry()
        self.registry = with_fabric_label(registry, fabric)
        ProcessCollector(registry=registry)

        def counter(name: str, meaning: str, *labels: str) -> Counter:
            return Counter(f"dropvote_stream_{name}", meaning, labels, registry=registry)

        def gauge(name: str, meaning: str, *labels: str) -> Gauge:
            return Gauge(f"dropvote_stream_{name}", meaning, labels, registry=registry)

        def histogram(name: str, meaning: str) -> Histogram:
            name = f"dropvote_stream_{name}"
            return Histogram(name, meaning, buckets=_SECONDS, registry=registry)

        self.ready = gauge("ready", "1 while the worker is in its group and Kafka answers.")
        self.events = counter("events", "Valid events read, duplicates included.")
        self.missed = counter(
            "missed_events", "Events that are in no ranking, or for `expired`, records.", "reason"
        )
        for reason in ("late", "rejected", "refused", "skewed", "expired"):
            self.missed.labels(reason)
        self.lag = gauge("lag_records", "Records yet to read.", "topic", "partition")
        self.busy = counter("busy_seconds", "Time that a stage spent on its batches.", "stage")
        self.cpu = counter("cpu_seconds", "CPU time that a stage spent on them.", "stage")
        self.rebalances = counter("rebalances", "Times that the partitions were shared out.")
        self.missing_rights = gauge("missing_rights", "Rights that Kafka denies. The log has them.")
        self.topology_ok = gauge("topology_ok", "0 while the topology file is broken.")

        # These move on the one worker that ranks.
        self.rankings = counter("rankings", "Epochs ranked.")
        self.failed_epochs = counter("failed_epochs", "Epochs on which the analysis failed.")
        self.open_epochs = gauge("open_epochs", "Epochs with events and no ranking yet.")
        self.skewed_hosts = gauge("skewed_hosts", "Hosts that the last ranking named as skewed.")
        self.read_through = gauge(
            "read_through_timestamp_seconds", "The time up to which every partition has been read."
        )
        self.last_delay = gauge(
            "last_epoch_delay_seconds", "From the end of the last epoch's grace to its ranking."
        )
        self.delay = histogram("epoch_delay_seconds", "From the end of the grace to the ranking.")
        self.analysis = histogram("analysis_seconds", "Time to rank an epoch and judge its flows.")

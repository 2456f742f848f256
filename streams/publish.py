"""From an epoch's sums to its rankings, and to the verdicts that the shards write out."""

import logging
import threading
import time

import orjson

from dropvote.analysis import Analyzer, Settings
from dropvote.kafka import topics
from dropvote.topology.watched import WatchedTopology
from streams.layout import EVENTS
from streams.metrics import Metrics
from streams.records.shards import encode_verdicts
from streams.stages.rank import ClosedEpoch
from streams.writer import Writer

log = logging.getLogger(__name__)


class Analyzers:
    """Keeps an analyzer for the topology file as it is now. Raises UserError at the start."""

    def __init__(self, topology: WatchedTopology, settings: Settings) -> None:
        self.topology = topology
        self._reloading = threading.Lock()
        self._loaded = topology.current()
        self._analyzer = Analyzer(self._loaded, settings)

    def current(self) -> Analyzer:
        """Blocks while a changed file loads."""
        with self._reloading:
            if (topology := self.topology.current()) is not self._loaded:
                self._loaded, self._analyzer = topology, Analyzer(topology, self._analyzer.settings)
            return self._analyzer


class Publisher:
    def __init__(
        self, analyzers: Analyzers, grace: float, writer: Writer, metrics: Metrics
    ) -> None:
        self._analyzers, self._grace = analyzers, grace
        self._writer, self._metrics = writer, metrics

    def publish(self, epoch: ClosedEpoch) -> bytes:
        """Rank an epoch and queue the results. Give the memory for the next epoch."""
        evidence = epoch.sums.evidence
        send, key, started = self._writer.send, str(evidence.epoch_start), time.monotonic()
        try:
            result = self._analyzers.current().rank(epoch.sums, epoch.memory)
        except Exception:
            # Every worker would fail on it in turn, and no later epoch would ever be ranked.
            log.exception("The analysis failed on epoch %s, which gets no ranking.", key)
            self._metrics.failed_epochs.inc()
            return b""  # the memory may be the cause
        if epoch.expired_records:
            result.ranking["completeness"]["expired_records"] = epoch.expired_records
        send(topics.RANKINGS, orjson.dumps(result.ranking), key, 0)
        if result.latency_ranking:
            send(topics.LATENCY_RANKINGS, orjson.dumps(result.latency_ranking), key, 0)
        delay = max(0.0, time.time() - evidence.epoch_end - self._grace)
        for shard, record in encode_verdicts(result.verdict_arrays()):
            send(EVENTS, record, partition=shard)

        metrics = self._metrics
        metrics.rankings.inc()
        metrics.delay.observe(delay)
        metrics.last_delay.set(delay)
        metrics.analysis.observe(time.monotonic() - started)
        metrics.skewed_hosts.set(len(evidence.skewed_hosts))
        log.info(
            "Ranked epoch %s: %d hosts, %d flows, %d links blamed",
            key,
            len(evidence.heard),
            len(evidence.flows),
            len(result.ranking["blamed"]),
        )
        return result.memory

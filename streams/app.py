"""The Faust app: four agents and two tumbling tables.

                      events, keyed by host
    events ─► tally ─────────────────────────► sum ── sums ─► rank ─► rankings
                └─► close ─────────────────────┘│ ◄─ arrays ───┘
          notices, marks    "the epoch is over" └─► verdicts

Every worker tallies and sums, and one closes and ranks. An agent takes its records in batches. It
writes, waits until Kafka has that, and only then commits what it read.
"""

import asyncio
import logging
from typing import Any

from faust.types import TP, StreamT

from dropvote.kafka import topics
from dropvote.kafka.settings import KafkaSettings
from streams.access import Access
from streams.epochs.window import Timing
from streams.faust_internals.app import BatchApp
from streams.faust_internals.table import Owner
from streams.keeper import Keeper, note_lag, work
from streams.layout import CHANGELOG, EVENTS, PARTIALS, SUMS, WINDOWS
from streams.metrics import Metrics
from streams.publish import Analyzers, Publisher
from streams.stages.close import CloseStage
from streams.stages.rank import RankStage
from streams.stages.sum import SumStage
from streams.stages.tally import TallyStage
from streams.writer import Writer

log = logging.getLogger(__name__)

TALLY_INTERVAL = 0.2  # seconds over which a batch of events is gathered
CLOSER, RANKER = Owner("", 0), Owner("rank", 0)


def shard(partition: int) -> Owner:
    return Owner(str(partition), partition)


class StreamApp(BatchApp):
    def __init__(
        self,
        kafka: KafkaSettings,
        access: Access,
        timing: Timing,
        analyzers: Analyzers,
        metrics: Metrics,
    ) -> None:
        super().__init__(kafka, access.client_id)
        self.analyzers = analyzers
        self.heard = 0.0  # when Kafka last answered, or this worker last had nothing to ask it
        self._kafka, self._access, self._timing, self._metrics = kafka, access, timing, metrics

        self._windows = self.tumbling_table(WINDOWS, timing.epoch)
        self._epochs = self.tumbling_table(CHANGELOG, timing.epoch)
        self.agent(self.topic(*access.inputs, acks=False), name="tally")(self._tally)
        self.agent(self.topic(kafka.scoped(PARTIALS), acks=False), name="close")(self._close)
        self.agent(self.topic(kafka.scoped(EVENTS), acks=False), name="sum")(self._sum)
        self.agent(self.topic(kafka.scoped(SUMS), acks=False), name="rank")(self._rank)

    async def _tally(self, stream: StreamT[Any]) -> None:
        """Check events, and pass them on by epoch and host."""
        writer, newcomer = Writer(self._kafka), True
        stage = TallyStage(self._timing, writer.send, self._metrics)
        events = [self._kafka.scoped(name) for name in (*topics.INPUTS, topics.SAMPLES)]
        async for batch in self.batches(events, TALLY_INTERVAL):
            if newcomer:  # another may have joined at the same moment
                await asyncio.to_thread(self._access.check_epoch)
                newcomer = False
            note_lag(batch, self._metrics)
            self.heard = batch.heard(self.heard)
            if not batch.partitions:
                continue
            notices, mark = await work("tally", stage.read, batch, self._metrics)
            await writer.delivered()
            for notice in notices:
                writer.send(PARTIALS, notice)
            await writer.delivered()
            await self.commit_offsets(batch.next_offsets())
            if mark:
                writer.send(PARTIALS, mark)

    async def _close(self, stream: StreamT[Any]) -> None:
        """Tell the shards when each epoch is over."""
        writer, metrics = Writer(self._kafka), self._metrics
        await Keeper(self, "close", self._epochs, writer, metrics).run(
            self._kafka.scoped(PARTIALS),
            lambda _: CLOSER,
            lambda state, _: CloseStage(state, self._timing, writer.send, metrics),
        )

    async def _sum(self, stream: StreamT[Any]) -> None:
        """Keep each shard's events by window. At its end sum the votes, then write verdicts."""
        writer = Writer(self._kafka)
        await Keeper(self, "sum", self._windows, writer, self._metrics).run(
            self._kafka.scoped(EVENTS),
            shard,
            lambda state, number: SumStage(state, number, self.analyzers.current, writer.send),
        )

    async def _rank(self, stream: StreamT[Any]) -> None:
        """Add up the shards' sums, and run Algorithm 1 and the blame."""
        writer, metrics = Writer(self._kafka), self._metrics
        publish = Publisher(self.analyzers, self._timing.grace, writer, metrics).publish
        await Keeper(self, "rank", self._epochs, writer, metrics).run(
            self._kafka.scoped(SUMS),
            lambda _: RANKER,
            lambda state, _: RankStage(state, publish, metrics),
        )

    def on_revoked(self) -> None:
        metrics = self._metrics
        metrics.lag.clear()
        for gauge in (metrics.open_epochs, metrics.read_through, metrics.last_delay):
            gauge.set(0)

    def on_assigned(self, assigned: set[TP]) -> None:
        self._metrics.rebalances.inc()
        inputs = sum(tp.topic in self._access.inputs for tp in assigned)
        shards = [shard(tp.partition) for tp in assigned if tp.topic == self._kafka.scoped(EVENTS)]
        ranks = TP(self._kafka.scoped(SUMS), 0) in assigned
        ranking = " and the ranking" * ranks
        log.info("Assigned %d input partitions, %d shards%s", inputs, len(shards), ranking)
        self._windows.keep_only(shards)
        self._epochs.keep_only([CLOSER, RANKER] * ranks)

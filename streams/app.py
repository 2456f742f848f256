"""The Faust app: two agents and a table.

    events ─► tally (every worker) ─► partials ─► rank (one worker) ─► rankings, verdicts

An agent takes its records in batches. It writes, waits until Kafka has that, and only then commits
what it read.
"""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable
from typing import Any, TypeVar

from faust.types import TP, StreamT

from dropvote.kafka import topics
from dropvote.kafka.settings import KafkaSettings
from streams.access import Access
from streams.epochs.window import Timing
from streams.faust_internals.app import BatchApp
from streams.faust_internals.batches import Batch, Fetched
from streams.layout import PARTIALS
from streams.metrics import Metrics
from streams.publish import Analyzers, Publisher
from streams.rank import RankStage
from streams.tally import TallyStage
from streams.writer import Writer

log = logging.getLogger(__name__)

T = TypeVar("T")

TALLY_INTERVAL = 0.2  # seconds over which a batch of events is gathered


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
        self._partials = TP(kafka.scoped(PARTIALS), 0)
        self._saved = time.monotonic()

        self._results = Writer(kafka)
        self._epochs = self.tumbling_table("epochs", timing.epoch, self._results)
        self.agent(self.topic(*access.inputs, acks=False), name="tally")(self._tally)
        self.agent(self.topic(self._partials.topic, acks=False), name="rank")(self._rank)

    async def _tally(self, stream: StreamT[Any]) -> None:
        """Check events, and pass them on sorted into epochs."""
        writer, newcomer = Writer(self._kafka), True
        stage = TallyStage(self._timing, writer.send, self._metrics)
        events = [self._kafka.scoped(name) for name in (*topics.INPUTS, topics.SAMPLES)]
        async for batch in self.batches(events, TALLY_INTERVAL):
            if newcomer:  # another may have joined at the same moment
                await asyncio.to_thread(self._access.check_epoch)
                newcomer = False
            self._note(batch)
            self.heard = batch.heard(self.heard)
            if not batch.partitions:
                continue
            mark = await self._compute("tally", stage.read, batch)
            await writer.delivered()
            await self.commit_offsets(batch.next_offsets())
            if mark:  # after the commit: what is read again after a crash must not count as late
                writer.send(PARTIALS, mark)

    async def _rank(self, stream: StreamT[Any]) -> None:
        """Keep the open epochs, and rank each one as it closes."""
        partials, timing = self._partials, self._timing
        publish = Publisher(self.analyzers, timing.grace, self._results, self._metrics).publish
        stage = assignment = None
        async for batch in self.batches([partials.topic]):
            if not batch.partitions:
                stage = None
            elif stage is None or batch.assignment is not assignment:
                stage = RankStage(dict(self._epochs.items()), timing, publish, self._metrics)
                assignment = batch.assignment
                await self.seek_to(partials, stage.offset)
            else:
                self._note(batch)
                await self._rank_batch(stage, batch.partitions[partials])

    async def _rank_batch(self, stage: RankStage, fetched: Fetched) -> None:
        if fetched.expired and stage.offset:  # a new state begins wherever the topic does
            stage.count_expired(fetched.expired[1] - fetched.expired[0])
        records = deque(fetched.records)
        # After a rebalance, whoever ranks reads on from the checkpoint.
        while records and self.recovered.is_set():
            await self._compute("rank", stage.read_some, records)
            if stage.should_save(time.monotonic() - self._saved):
                await self._results.delivered()  # the results, before the state that forgets them
                await asyncio.to_thread(self._epochs.write, stage.changes())
                await self._results.delivered()
                await self.commit_offsets({self._partials: stage.offset})
                self._saved = time.monotonic()

    async def _compute(self, agent: str, work: Callable[[Any], T], records: object) -> T:
        """Work in a thread, so that the other agent and a rebalance need not wait."""
        started = time.monotonic()
        result = await asyncio.to_thread(work, records)
        self._metrics.busy.labels(agent).inc(time.monotonic() - started)
        return result

    def _note(self, batch: Batch) -> None:
        for tp, fetched in batch.partitions.items():
            self._metrics.lag.labels(tp.topic, tp.partition).set(fetched.lag)
            if fetched.expired:
                log.warning(
                    "Kafka deleted %d records of %s, partition %d, before they were read. "
                    "Raise the topic's retention.",
                    *(fetched.expired[1] - fetched.expired[0], tp.topic, tp.partition),
                )

    def on_revoked(self) -> None:
        metrics = self._metrics
        metrics.lag.clear()
        for gauge in (metrics.open_epochs, metrics.read_through, metrics.last_delay):
            gauge.set(0)

    def on_assigned(self, assigned: set[TP]) -> None:
        self._metrics.rebalances.inc()
        inputs = sum(tp.topic in self._access.inputs for tp in assigned)
        ranks = self._partials in assigned
        log.info("Assigned %d input partitions%s", inputs, " and the ranking" if ranks else "")
        if not ranks:
            self._epochs.data.clear()

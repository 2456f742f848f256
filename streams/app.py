"""The Faust app: two agents and a table.

    input topics ─► tally (every worker) ─► partials ─► rank (one worker) ─► rankings, verdicts

An agent takes its topics from the consumer in batches, not from Faust's stream of single records.
It writes, waits until Kafka has that, and only then commits what it read.
"""

import asyncio
import logging
import ssl
import time
from collections.abc import AsyncGenerator, Callable, Collection
from contextlib import aclosing
from typing import Any, TypeVar, cast

import faust
from faust.types import TP, StreamT

from dropvote.kafka import topics
from dropvote.kafka.settings import KafkaSettings
from streams.epochs.closing import Timing
from streams.faust_internals.batches import Batch
from streams.faust_internals.consumer import BatchConsumer, BatchTransport
from streams.faust_internals.table import EpochTable, PromptTables
from streams.layout import CHANGELOG, GROUP, PARTIALS
from streams.metrics import Metrics
from streams.outbox import Outbox
from streams.publish import Analyzers, Publisher
from streams.rank import RankStage
from streams.tally import TallyStage

log = logging.getLogger(__name__)

T = TypeVar("T")

TALLY_INTERVAL = 0.2
CHECKPOINT_INTERVAL = 1.0  # and at once when an epoch closes


def _credentials(kafka: KafkaSettings) -> Any:
    context = None
    if kafka.tls:
        context = ssl.create_default_context(cafile=kafka.tls_ca)
        if kafka.tls_cert:
            context.load_cert_chain(kafka.tls_cert, kafka.tls_key)
    if not kafka.sasl_mechanism:
        return context
    return faust.SASLCredentials(
        username=kafka.sasl_username,
        password=kafka.sasl_password,
        mechanism=kafka.sasl_mechanism,
        ssl_context=context,
    )


class StreamApp(faust.App):
    logger = logging.getLogger("faust.app")

    def __init__(
        self,
        kafka: KafkaSettings,
        inputs: Collection[str],
        timing: Timing,
        analyzers: Analyzers,
        metrics: Metrics,
    ) -> None:
        super().__init__(
            kafka.scoped(GROUP),
            broker=[f"kafka://{address}" for address in kafka.broker.split(",")],
            broker_credentials=_credentials(kafka),
            broker_client_id=GROUP,
            broker_session_timeout=6,
            broker_heartbeat_interval=0.5,
            broker_rebalance_timeout=30,
            broker_request_timeout=40,
            consumer_max_fetch_size=1_100_000,
            consumer_metadata_max_age_ms=5_000,  # how soon a new partition is noticed
            env_prefix="DROPVOTE_FAUST_",  # or a stray BROKER_URL would override --broker
            store="memory://",
            stream_wait_empty=False,
            table_standby_replicas=0,
            topic_allow_declare=False,
            topic_disable_leader=True,
            web_enabled=False,
            Table=EpochTable,
            TableManager=PromptTables,
        )
        self.failure: BaseException | None = None
        self.heard = 0.0  # when Kafka last answered, or this worker last had nothing to ask it
        self.recovered = asyncio.Event()
        self._timing, self._metrics = timing, metrics
        self._inputs, self._partials = inputs, TP(kafka.scoped(PARTIALS), 0)
        self._event_topics = [kafka.scoped(name) for name in (*topics.INPUTS, topics.SAMPLES)]
        self._tally_outbox, self._rank_outbox = Outbox(kafka), Outbox(kafka)
        self.analyzers = analyzers
        self._publisher = Publisher(analyzers, timing.grace, self._rank_outbox, metrics)
        self._working = {"tally": asyncio.Lock(), "rank": asyncio.Lock()}

        self.changelog = kafka.scoped(CHANGELOG)
        windows = self.Table("epochs", key_type=bytes, value_type=bytes, recovery_buffer_size=10)
        self._table = cast(EpochTable, windows.tumbling(timing.epoch).table)
        self._table.outbox = self._rank_outbox
        self.agent(self.topic(*inputs, acks=False), name="tally")(self._tally)
        self.agent(self.topic(self._partials.topic, acks=False), name="rank")(self._rank)

    @property
    def batches(self) -> BatchConsumer:
        return cast(BatchConsumer, self.consumer)

    async def _tally(self, stream: StreamT[Any]) -> None:
        """Check events, and pass them on sorted into epochs."""
        outbox = self._tally_outbox
        stage = TallyStage(self._timing.epoch, outbox.send, self._metrics)
        async with aclosing(self._read("tally", self._event_topics, TALLY_INTERVAL)) as batches:
            async for batch in batches:
                if not batch.partitions:
                    continue
                mark = await self._compute("tally", stage.read, batch)
                await outbox.delivered()
                await self.batches.commit_offsets(
                    {
                        tp: fetched.records[-1].offset + 1
                        for tp, fetched in batch.partitions.items()
                        if fetched.records
                    }
                )
                # After the commit: what is read again after a crash must not count as late.
                outbox.send(PARTIALS, mark)

    async def _rank(self, stream: StreamT[Any]) -> None:
        """Keep the open epochs, and rank each one as it closes."""
        outbox, partials = self._rank_outbox, self._partials
        stage, assignment, saved = None, None, time.monotonic()
        async with aclosing(self._read("rank", [partials.topic], 0)) as batches:
            async for batch in batches:
                if not batch.partitions:
                    stage = None
                    continue
                if stage is None or batch.assignment is not assignment:
                    table, assignment = dict(self._table.items()), batch.assignment
                    stage = RankStage(table, self._timing, self._publisher.publish, self._metrics)
                    await self.batches.seek_to(partials, stage.ledger.offset)
                    continue
                if not (records := batch.partitions[partials].records):
                    continue
                await self._compute("rank", stage.read_all, records)
                if stage.released or time.monotonic() - saved > CHECKPOINT_INTERVAL:
                    await outbox.delivered()  # the results, before the state that forgets them
                    await asyncio.to_thread(self._table.write, stage.changes())
                    await outbox.delivered()
                    await self.batches.commit_offsets({partials: stage.ledger.offset})
                    saved = time.monotonic()

    async def _read(
        self, agent: str, of: Collection[str], linger: float
    ) -> AsyncGenerator[Batch, None]:
        """Yield batches of this worker's partitions. No rebalance passes while one is in hand."""
        while True:
            await self.recovered.wait()
            batch = await self.batches.fetch(of, linger)
            await self.recovered.wait()
            async with self._working[agent]:
                # A batch that a rebalance overtook is fetched again from the committed offsets.
                current = batch.assignment is self.batches.current_assignment()
                if current and self.recovered.is_set() and not self.failure:
                    self._note(agent, batch)
                    yield batch

    async def _compute(self, agent: str, work: Callable[[Any], T], records: object) -> T:
        """Work in a thread, so that the other agent and a rebalance need not wait."""
        started = time.monotonic()
        result = await asyncio.to_thread(work, records)
        self._metrics.busy.labels(agent).inc(time.monotonic() - started)
        return result

    def _note(self, agent: str, batch: Batch) -> None:
        for tp, fetched in batch.partitions.items():
            self._metrics.lag.labels(tp.topic, tp.partition).set(fetched.lag)
        if agent == "tally":
            contacts = (fetched.contact or self.heard for fetched in batch.partitions.values())
            self.heard = min(contacts, default=batch.time)

    async def finish_batches(self) -> None:
        """Start no new batch, and wait for those in hand."""
        self.recovered.clear()
        for lock in self._working.values():
            async with lock:
                pass

    async def _on_partitions_revoked(self, revoked: set[TP]) -> None:
        await self.finish_batches()
        metrics = self._metrics
        metrics.lag.clear()
        for gauge in (metrics.open_epochs, metrics.read_through, metrics.last_delay):
            gauge.set(0)
        await super()._on_partitions_revoked(revoked)

    async def _on_partitions_assigned(self, assigned: set[TP], generation_id: int = 0) -> None:
        self.recovered.clear()
        self._metrics.rebalances.inc()
        inputs = sum(tp.topic in self._inputs for tp in assigned)
        ranks = self._partials in assigned
        log.info("Assigned %d input partitions%s", inputs, " and the ranking" if ranks else "")
        if not ranks:
            self._table.data.clear()
        await super()._on_partitions_assigned(assigned, generation_id)

    def on_rebalance_end(self) -> None:
        super().on_rebalance_end()
        self.recovered.set()

    async def _on_agent_error(self, agent: Any, exc: BaseException) -> None:
        # Faust would start the agent again, past the batch that it did not finish.
        self._crash(exc)
        await asyncio.Event().wait()

    def _crash(self, reason: BaseException) -> None:
        """Tell the worker. Any of Faust's services may call this, from any thread."""
        self.failure = self.failure or reason

    def _new_transport(self) -> BatchTransport:
        return BatchTransport(self.conf.broker_consumer, self)

    def _create_directories(self) -> None:
        """Do nothing: the tables are in memory and in Kafka."""

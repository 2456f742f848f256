"""A Faust app whose agents take batches, and which stops at the first failure."""

import asyncio
import logging
from collections.abc import AsyncIterator, Collection
from typing import Any, cast

import faust
from faust.app import base
from faust.types import TP

from dropvote.kafka.settings import KafkaSettings
from streams.faust_internals.batches import Batch
from streams.faust_internals.consumer import BatchConsumer, BatchTransport
from streams.faust_internals.group import credentials
from streams.faust_internals.table import EpochTable, PromptTables
from streams.layout import GROUP, SESSION_TIMEOUT


class BatchApp(faust.App):
    logger = logging.getLogger("faust.app")

    class BootStrategy(base.BootStrategy):
        enable_kafka_producer = False  # a Writer does the writing

    def __init__(self, kafka: KafkaSettings, client_id: str) -> None:
        super().__init__(
            kafka.scoped(GROUP),
            broker=[f"kafka://{address}" for address in kafka.broker.split(",")],
            broker_credentials=credentials(kafka),
            broker_client_id=client_id,
            broker_session_timeout=SESSION_TIMEOUT,
            broker_heartbeat_interval=0.5,
            broker_rebalance_timeout=30,
            # After this long, Faust would skip a step of a table's recovery and say nothing.
            # Single requests have the consumer's REQUEST_TIMEOUT.
            broker_request_timeout=3600,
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
        self.recovered = asyncio.Event()  # set between rebalances, once the table is whole
        self.fabric = kafka.fabric  # for the table's changelog
        self._in_hand: list[asyncio.Lock] = []

    def tumbling_table(self, name: str, seconds: int) -> EpochTable:
        windows = self.Table(name, key_type=bytes, value_type=bytes, recovery_buffer_size=10)
        return cast(EpochTable, windows.tumbling(seconds).table)

    async def batches(self, topics: Collection[str], linger: float = 0.0) -> AsyncIterator[Batch]:
        """Yield batches of this worker's partitions. No rebalance passes while one is in hand."""
        in_hand = asyncio.Lock()
        self._in_hand.append(in_hand)
        while True:
            await self.recovered.wait()
            batch = await self._batch_consumer.fetch(topics, linger)
            await self.recovered.wait()
            async with in_hand:
                # A batch that a rebalance overtook is fetched again from the committed offsets.
                current = batch.assignment is self._batch_consumer.current_assignment()
                if current and self.recovered.is_set() and not self.failure:
                    yield batch

    async def finish_batches(self) -> None:
        """Start no new batch, and wait for those in hand."""
        self.recovered.clear()
        for lock in self._in_hand:
            async with lock:
                pass

    async def seek_to(self, tp: TP, offset: int) -> None:
        await self._batch_consumer.seek_to(tp, offset)

    async def commit_offsets(self, offsets: dict[TP, int]) -> None:
        """Try to commit. A failure only means that some records will be read again."""
        await self._batch_consumer.commit_offsets(offsets)

    async def leave_group(self) -> None:
        """Hand the partitions over now, rather than when the session runs out."""
        await self._batch_consumer.leave_group()

    def on_revoked(self) -> None:
        """Called when a rebalance begins, once no batch is in hand."""

    def on_assigned(self, assigned: set[TP]) -> None:
        """Called with this worker's partitions, before the table is recovered."""

    @property
    def _batch_consumer(self) -> BatchConsumer:
        return cast(BatchConsumer, self.consumer)

    async def _on_partitions_revoked(self, revoked: set[TP]) -> None:
        await self.finish_batches()
        self.on_revoked()
        await super()._on_partitions_revoked(revoked)

    async def _on_partitions_assigned(self, assigned: set[TP], generation_id: int = 0) -> None:
        self.recovered.clear()
        self.on_assigned(assigned)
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

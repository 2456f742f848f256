"""How an agent runs its stage: in a thread, on each of its partitions, with state in a table."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from faust.types import TP

from streams.epochs.window import Key
from streams.faust_internals.app import BatchApp
from streams.faust_internals.batches import Batch
from streams.faust_internals.table import EpochTable, Owner
from streams.metrics import Metrics
from streams.stages.stage import Stage
from streams.writer import Writer

log = logging.getLogger(__name__)

T = TypeVar("T")


async def work(stage: str, read: Callable[[Any], T], records: object, metrics: Metrics) -> T:
    """Work in a thread, so that the other agents and a rebalance need not wait."""

    def timed() -> T:
        started, cpu = time.monotonic(), time.thread_time()
        result = read(records)
        metrics.busy.labels(stage).inc(time.monotonic() - started)
        metrics.cpu.labels(stage).inc(time.thread_time() - cpu)
        return result

    return await asyncio.to_thread(timed)


def note_lag(batch: Batch, metrics: Metrics) -> None:
    for tp, fetched in batch.partitions.items():
        metrics.lag.labels(tp.topic, tp.partition).set(fetched.lag)
        if fetched.expired:
            log.warning(
                "Kafka deleted %d records of %s, partition %d, before they were read. "
                "Raise the topic's retention.",
                *(fetched.expired[1] - fetched.expired[0], tp.topic, tp.partition),
            )


class Keeper:
    def __init__(
        self, app: BatchApp, name: str, table: EpochTable, writer: Writer, metrics: Metrics
    ) -> None:
        """`writer` is the one that the stage writes with."""
        self._app, self._name, self._table = app, name, table
        self._writer, self._metrics = writer, metrics
        self._stages: dict[TP, tuple[Owner, Stage[Any]]] = {}
        self._saved: dict[TP, float] = {}

    async def run(
        self,
        topic: str,
        owner: Callable[[int], Owner],
        start: Callable[[Mapping[Key, bytes], int], Stage[Any]],
    ) -> None:
        """`start` makes a partition's stage from its owner's share of the table."""
        assignment = None
        async for batch in self._app.batches([topic]):
            if batch.assignment is assignment:
                note_lag(batch, self._metrics)
                await self._read(batch)
                continue
            # After a rebalance, each stage reads on from its checkpoint.
            assignment, self._stages = batch.assignment, {}
            for tp in batch.partitions:
                stage = start(self._table.of(owner(tp.partition)), tp.partition)
                self._stages[tp], self._saved[tp] = (owner(tp.partition), stage), time.monotonic()
                await self._app.seek_to(tp, stage.offset)

    async def _read(self, batch: Batch) -> None:
        unread = {tp: deque(each.records) for tp, each in batch.partitions.items()}
        for tp, fetched in batch.partitions.items():
            stage = self._stages[tp][1]
            if fetched.expired and stage.offset:  # a new state begins wherever the topic does
                stage.count_expired(fetched.expired[1] - fetched.expired[0])
        while (busy := [tp for tp in unread if unread[tp]]) and self._app.recovered.is_set():
            for tp in busy:
                await work(self._name, self._stages[tp][1].read_some, unread[tp], self._metrics)
            now = time.monotonic()
            if due := [tp for tp in busy if self._stages[tp][1].should_save(now - self._saved[tp])]:
                await self._save(due)

    async def _save(self, partitions: list[TP]) -> None:
        await self._writer.delivered()  # the results, before the state that forgets them
        offsets = {}
        for tp in partitions:
            owner, stage = self._stages[tp]
            await asyncio.to_thread(self._table.write, owner, stage.changes(), self._writer)
            offsets[tp], self._saved[tp] = stage.offset, time.monotonic()
        await self._writer.delivered()
        await self._app.commit_offsets(offsets)

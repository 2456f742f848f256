"""Faust's consumer, made to hand its agents whole fetches and to commit only when told to.

Faust spends about 100 µs on each record that it routes and acknowledges. It also cannot tell an
agent that a partition has been read to its end, which is what closes epochs. Groups, assignment
and the recovery of tables stay Faust's. This module alone reaches inside Faust and aiokafka.
"""

import asyncio
import logging
import time
from collections.abc import Collection, Coroutine
from typing import Any, TypeVar

from aiokafka import TopicPartition
from aiokafka.errors import KafkaError
from faust.transport.drivers import aiokafka as driver
from faust.types import TP

from streams.faust_internals.batches import Batch, Fetched

log = logging.getLogger(__name__)

T = TypeVar("T")

FETCH_WAIT = 0.1
FETCH_WAIT_MS = int(FETCH_WAIT * 1000)
FETCH_BYTES = 100_000  # the broker answers before FETCH_WAIT once it has this much
BATCH_BYTES = 4_000_000
COMMIT_TIMEOUT = 5.0


class _Thread(driver.AIOKafkaConsumerThread):
    logger = logging.getLogger("faust.consumer")

    async def on_start(self) -> None:
        await super().on_start()
        # Faust fixes the wait at 1.5 s, and every epoch would close that much later.
        fetcher = self._ensure_consumer()._fetcher
        fetcher._fetch_max_wait_ms, fetcher._fetch_min_bytes = FETCH_WAIT_MS, FETCH_BYTES


class BatchConsumer(driver.Consumer):
    logger = _Thread.logger

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._answers: dict[TP, tuple[float, float]] = {}  # times of the last two that were seen

    def _new_consumer_thread(self) -> _Thread:
        return _Thread(self, loop=self.loop, beacon=self.beacon)

    async def _getmany(self, active_partitions: set[TP] | None, timeout: float) -> Any:
        """Leave Faust's fetcher the changelog alone."""
        if changelogs := set(filter(self._is_changelog_tp, active_partitions or ())):
            return await super()._getmany(changelogs, FETCH_WAIT)
        await asyncio.sleep(FETCH_WAIT)
        return {}

    async def perform_seek(self) -> None:
        """Do nothing: each new assignment starts from the committed offsets by itself."""

    async def verify_all_partitions_active(self) -> None:
        """Do nothing: Faust would take partitions that it does not fetch for stuck ones."""

    @property
    def _client(self) -> Any:
        return self._thread._ensure_consumer()

    def current_assignment(self) -> Any:
        """Give an object that stands for this worker's partitions until the next rebalance."""
        subscription = self._client._subscription.subscription
        return subscription and subscription.assignment

    async def _in_thread(self, work: Coroutine[Any, Any, T]) -> T:
        loop = self._thread.thread_loop
        return await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(work, loop))

    async def fetch(self, topics: Collection[str], linger: float) -> Batch:
        """Gather this worker's records of `topics`, for at least `linger` seconds or to a size."""
        return await self._in_thread(self._fetch(topics, linger))

    async def _fetch(self, topics: Collection[str], linger: float) -> Batch:
        client, assignment = self._client, self.current_assignment()
        assigned = assignment.tps if assignment else ()
        partitions = {tp: Fetched() for tp in assigned if tp.topic in topics}
        size, deadline = 0, time.monotonic() + linger
        while size < BATCH_BYTES:
            if not partitions or client._subscription.reassignment_in_progress:
                await asyncio.sleep(FETCH_WAIT)
                break
            found = await client.getmany(*partitions, timeout_ms=FETCH_WAIT_MS, max_records=500)
            if self.current_assignment() is not assignment:
                # They were fetched for the next assignment, which has to see them too.
                for tp, records in found.items():
                    client.seek(tp, records[0].offset)
                break
            for tp, records in found.items():
                partitions[tp].records += records
                size += sum(record.serialized_value_size + 100 for record in records)
            for tp, fetched in partitions.items():
                self._note_progress(tp, assignment.state_value(tp), fetched)
                if tp in found or tp in client._fetcher._records:
                    fetched.contact = time.time()  # the broker is not asked while records wait
            if time.monotonic() >= deadline:
                break
        cluster, read = client._client.cluster, client.subscription()
        counts: dict[str, int | None] = {
            topic: len(cluster.partitions_for_topic(topic) or ()) if topic in read else None
            for topic in topics
        }
        return Batch(partitions, counts, time.time(), assignment)

    def _note_progress(self, tp: TP, state: Any, fetched: Fetched) -> None:
        if state.timestamp is None or not state.has_valid_position:
            return
        answered = state.timestamp / 1000
        fetched.contact = max(answered, fetched.contact or 0.0)
        asked, last = self._answers.get(tp, (0.0, 0.0))
        if answered != last:
            # An answer may have lain in the socket of a stalled process. It is only sure to be
            # newer than the answer before it.
            asked, self._answers[tp] = last, (last, answered)
        fetched.lag = max(0, state.highwater - state.position)
        if asked and not fetched.lag:
            fetched.through = asked

    async def seek_to(self, tp: TP, offset: int) -> None:
        async def seek() -> None:
            self._client.seek(TopicPartition(*tp), offset)

        await self._in_thread(seek())

    async def commit_offsets(self, offsets: dict[TP, int]) -> None:
        """Try to commit. A failure only means that some records will be read again."""
        if offsets:
            commit = self._client.commit({TopicPartition(*tp): at for tp, at in offsets.items()})
            try:
                await self._in_thread(asyncio.wait_for(commit, COMMIT_TIMEOUT))
            except (KafkaError, TimeoutError) as error:
                log.debug("The commit failed: %r", error)

    async def leave_group(self) -> None:
        """Hand the partitions over now, rather than when the session runs out."""
        await self._in_thread(self._client._coordinator._maybe_leave_group())


class BatchTransport(driver.Transport):
    Consumer = BatchConsumer

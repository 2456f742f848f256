"""Faust's consumer, made to hand its agents whole fetches and to commit only when told to.

Faust spends about 100 µs on each record that it routes and acknowledges. It also cannot tell an
agent that a partition has been read to its end, which is what closes epochs. Groups, assignment
and the recovery of tables stay Faust's.
"""

import asyncio
import logging
import time
from collections import defaultdict
from collections.abc import Collection, Coroutine
from functools import partial
from typing import Any, TypeVar

from aiokafka import TopicPartition
from aiokafka.errors import KafkaError
from faust.transport.drivers import aiokafka as driver
from faust.types import TP

from streams.faust_internals.batches import Batch, Fetched, HighWaters

log = logging.getLogger(__name__)

T = TypeVar("T")

FETCH_WAIT = 0.1
FETCH_WAIT_MS = int(FETCH_WAIT * 1000)
FETCH_BYTES = 100_000  # the broker answers before FETCH_WAIT once it has this much
BATCH_BYTES = 4_000_000
COMMIT_TIMEOUT = 5.0
REQUEST_TIMEOUT = 5.0  # after which a broker counts as frozen. A join that takes longer is resent.


class _Thread(driver.AIOKafkaConsumerThread):
    logger = logging.getLogger("faust.consumer")

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.expired: dict[TP, tuple[int, int]] = {}  # offsets that were gone when asked for
        self._out_of_range: dict[TP, int] = {}

    def _create_consumer(self, loop: asyncio.AbstractEventLoop) -> Any:
        client = super()._create_consumer(loop)
        # Faust fixes the wait at 1.5 s, and every epoch would close that much later.
        client._fetch_max_wait_ms, client._fetch_min_bytes = FETCH_WAIT_MS, FETCH_BYTES
        client._isolation_level = "read_committed"
        client._client._request_timeout_ms = int(REQUEST_TIMEOUT * 1000)
        return client

    async def on_start(self) -> None:
        await super().on_start()
        fetcher = self._ensure_consumer()._fetcher
        fetcher._proc_fetch_request = partial(self._fetch_from, fetcher._proc_fetch_request)

    async def _fetch_from(self, fetch: Any, assignment: Any, node: int, request: Any) -> Any:
        """Note where aiokafka skips to a partition's start because the next offset is gone."""
        asked = {
            TP(topic, partition): offset
            for topic, partitions in request.topics
            for partition, offset, _ in partitions
        }
        for tp, offset in asked.items():
            if (first := self._out_of_range.pop(tp, offset)) < offset:
                self.expired[tp] = (self.expired.get(tp, (first,))[0], offset)
        fetched = await fetch(assignment, node, request)
        for tp, offset in asked.items():
            if assignment.active and assignment.state_value(tp).awaiting_reset:
                self._out_of_range[tp] = offset
        return fetched

    def forget_positions(self) -> None:
        self.expired.clear()
        self._out_of_range.clear()


class BatchConsumer(driver.Consumer):
    logger = _Thread.logger
    _thread: _Thread

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._positions: dict[TP, int] = {}  # after the last batch
        self._high_waters: dict[TP, HighWaters] = defaultdict(HighWaters)

    def _new_consumer_thread(self) -> _Thread:
        return _Thread(self, loop=self.loop, beacon=self.beacon)

    async def on_partitions_revoked(self, revoked: set[TP]) -> None:
        await super().on_partitions_revoked(revoked)
        self._thread.forget_positions()
        self._positions.clear()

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
        for tp, fetched in partitions.items():
            fetched.expired = self._thread.expired.pop(tp, None)
            state = assignment.state_value(tp)
            if state.has_valid_position and state.position != self._positions.get(tp):
                fetched.moved_to = self._positions[tp] = state.position
            elif fetched.records:  # the offset after them has expired since
                fetched.moved_to = fetched.records[-1].offset + 1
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
        self._high_waters[tp].note(answered, state.highwater)
        fetched.lag = max(0, state.highwater - state.position)
        fetched.through = self._high_waters[tp].passed(state.position) or fetched.through

    async def seek_to(self, tp: TP, offset: int) -> None:
        async def seek() -> None:
            self._client.seek(TopicPartition(*tp), offset)

        await self._in_thread(seek())

    async def commit_offsets(self, offsets: dict[TP, int]) -> None:
        if offsets:
            commit = self._client.commit({TopicPartition(*tp): at for tp, at in offsets.items()})
            try:
                await self._in_thread(asyncio.wait_for(commit, COMMIT_TIMEOUT))
            except (KafkaError, TimeoutError) as error:
                log.debug("The commit failed: %r", error)

    async def leave_group(self) -> None:
        await self._in_thread(self._client._coordinator._maybe_leave_group())


class BatchTransport(driver.Transport):
    Consumer = BatchConsumer

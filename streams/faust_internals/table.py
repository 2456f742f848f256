"""The Faust table that holds the open epochs, in tumbling windows."""

import logging
from collections.abc import Iterable
from typing import Any, cast

import faust
import orjson
from faust.tables import TableManager

from dropvote.kafka.fabrics import scoped
from streams.epochs.state import Key
from streams.layout import CHANGELOG
from streams.writer import Writer


class EpochTable(faust.Table[Key, bytes]):
    """Its changelog goes through a Writer, whose order and failures the rank stage can see.

    Windows are given no expiry. Faust would expire them by the wall clock, which empties a
    backlog's windows before they are full. The rank stage deletes a window when it closes.
    """

    logger = logging.getLogger("faust.tables")
    writer: Writer

    def write(self, changes: Iterable[tuple[Key, bytes | None]]) -> None:
        for key, value in changes:
            if value is not None:
                self[key] = value
            elif key in self:
                del self[key]

    def on_key_set(self, key: Key, value: bytes) -> None:
        self.writer.send(CHANGELOG, value, orjson.dumps(key), partition=0)

    def on_key_del(self, key: Key) -> None:
        self.writer.send(CHANGELOG, None, orjson.dumps(key), partition=0)

    def apply_changelog_batch(self, batch: Iterable[Any]) -> None:
        # Faust's memory store would go on listing each recovered key after its deletion.
        for event in batch:
            name, (start, end) = orjson.loads(event.message.key)
            if event.message.value:
                self.data[name, (start, end)] = event.message.value
            else:
                self.data.pop((name, (start, end)), None)

    def _changelog_topic_name(self) -> str:
        return scoped(CHANGELOG, cast(Any, self.app).fabric)


class PromptTables(TableManager):
    """Starts without the second that Faust waits for tables to be declared late."""

    logger = EpochTable.logger

    async def on_start(self) -> None:
        await self._update_channels()
        await self.recovery.start()

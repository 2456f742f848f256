"""The Faust tables that hold the stages' state, in tumbling windows."""

import logging
import threading
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple, cast

import faust
import orjson
from faust.tables import TableManager

from dropvote.kafka.fabrics import scoped
from streams.epochs.window import Key
from streams.writer import Writer


class Owner(NamedTuple):
    """One stage's share of a table: the keys that begin "NAME:", in one partition."""

    name: str  # empty for the keys with no such beginning
    partition: int


class EpochTable(faust.Table[Key, bytes]):
    """Its name is its changelog's. That goes through a Writer, whose failures a stage can see.

    Windows are given no expiry. Faust would expire them by the wall clock, which empties a
    backlog's windows before they are full. A stage deletes a window when it is done with it.
    """

    logger = logging.getLogger("faust.tables")
    _changing = threading.Lock()  # each stage has a thread

    def of(self, owner: Owner) -> dict[Key, bytes]:
        with self._changing:
            split = [(name.rpartition(":"), span, value) for (name, span), value in self.items()]
        return {(name, span): value for (of, _, name), span, value in split if of == owner.name}

    def write(
        self, owner: Owner, changes: Iterable[tuple[Key, bytes | None]], writer: Writer
    ) -> None:
        for (name, span), value in changes:
            key = (f"{owner.name}:{name}" if owner.name else name, span)
            with self._changing:
                if value is None:
                    self.data.pop(key, None)
                else:
                    self.data[key] = value
            writer.send(self.name, value, orjson.dumps(key), owner.partition)

    def keep_only(self, owners: Collection[Owner]) -> None:
        """Forget what other workers now have."""
        names = {owner.name for owner in owners}
        for key in [key for key in self if key[0].rpartition(":")[0] not in names]:
            del self.data[key]

    def apply_changelog_batch(self, batch: Iterable[Any]) -> None:
        # Faust's memory store would go on listing each recovered key after its deletion.
        for event in batch:
            name, (start, end) = orjson.loads(event.message.key)
            if event.message.value:
                self.data[name, (start, end)] = event.message.value
            else:
                self.data.pop((name, (start, end)), None)

    def _changelog_topic_name(self) -> str:
        return scoped(self.name, cast(Any, self.app).fabric)


class PromptTables(TableManager):
    """Starts without the second that Faust waits for tables to be declared late."""

    logger = EpochTable.logger

    async def on_start(self) -> None:
        await self._update_channels()
        await self.recovery.start()

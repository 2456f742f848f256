"""What the stages with state have in common.

Each reads one partition and no clock. So whoever reads on from a checkpoint does the same again,
and an epoch that is published again is published unchanged.
"""

import logging
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Mapping
from typing import Any, Generic, Protocol, TypeVar

from dropvote.printable import printable
from streams.epochs.window import Key
from streams.stages.state import Changes, State

log = logging.getLogger(__name__)

SAVE_RECORDS_AFTER = 1.0  # seconds. When an epoch has passed, the state is saved at once.
SAVE_PROGRESS_AFTER = 60.0
EPOCHS_BETWEEN_SAVES = 10  # when catching up, so that a crash or a rebalance repeats little

Message = TypeVar("Message")


class Send(Protocol):
    def __call__(
        self, topic: str, value: bytes, key: str | None = None, partition: int = -1
    ) -> None: ...


class Stage(ABC, Generic[Message]):
    def __init__(self, table: Mapping[Key, bytes]) -> None:
        self._state = State(table)
        self._passed_on = 0  # epochs, since the last `changes`

    @property
    def offset(self) -> int:
        """The offset of the next record to read."""
        return self._state.offset

    def read_some(self, records: deque[Any]) -> None:
        """Take records from the left until the state is worth saving, however many there are."""
        while records and self._passed_on < EPOCHS_BETWEEN_SAVES:
            record = records.popleft()
            self.read(record.offset, record.value or b"")

    def read(self, offset: int, record: bytes) -> None:
        """Take in one record. Raises UserError if it has a newer format."""
        self._state.offset = offset
        try:
            message = self._decode(record)
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            log.warning(
                "Skipped offset %d, which no worker wrote: %s", offset, printable(repr(error))
            )
        else:
            self._take(message, record)
        self._state.offset = offset + 1

    def should_save(self, seconds_since_saved: float) -> bool:
        after = SAVE_RECORDS_AFTER if self._state.has_new_records else SAVE_PROGRESS_AFTER
        return self._passed_on > 0 or seconds_since_saved > after

    def changes(self) -> Changes:
        """Give the writes that save the state to the table."""
        self._passed_on = 0
        return self._state.changes(self._fields())

    @abstractmethod
    def count_expired(self, records: int) -> None:
        """Have a ranking tell of records that Kafka deleted before they were read."""

    @abstractmethod
    def _decode(self, record: bytes) -> Message: ...

    @abstractmethod
    def _take(self, message: Message, record: bytes) -> None: ...

    def _fields(self) -> dict[str, Any]:
        """Give what the checkpoint is to keep."""
        return {}

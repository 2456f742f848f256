"""Batches events, since the stream pays by the record, while keeping each of them on time."""

import asyncio
import time

from dropvote.events import Event
from producers.agent.publishing.outputs import Output

MAX_DELAY = 1.0  # seconds from an event's `ts` to its batch
_GATHER = 0.05  # events that are already due wait this long for each other


class Batcher:
    def __init__(self, output: Output, epoch: int) -> None:
        self._output, self._epoch = output, epoch
        self._events: list[Event] = []
        self._timer: asyncio.TimerHandle | None = None
        self._due = float("inf")

    def add(self, event: Event) -> None:
        self._events.append(event)
        due = min(event.ts + MAX_DELAY, (event.ts // self._epoch + 1) * self._epoch)
        if due < self._due:
            if self._timer:
                self._timer.cancel()
            delay = min(MAX_DELAY, max(_GATHER, due - time.time()))
            self._due, self._timer = due, asyncio.get_running_loop().call_later(delay, self.flush)

    def flush(self, *more: Event) -> None:
        if self._timer:
            self._timer.cancel()
        events, self._events = self._events, []
        self._due, self._timer = float("inf"), None
        self._output.send([*events, *more])

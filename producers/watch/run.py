"""Runs the agent, and hands each epoch's events on once it has reported them all."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace

from dropvote.events import Event, epoch_of
from producers.agent import run as agent
from producers.agent.counters import Counters
from producers.agent.publishing.outputs import FileOutput
from producers.agent.settings import Settings

_GRACE = 2.0  # seconds after an epoch's end, by which the agent has reported it

OnEpoch = Callable[[int, int, list[Event]], None]


class _Collector:
    """The agent's output. It keeps events by epoch, and copies them to a file if there is one."""

    def __init__(self, epoch: int, save: str | None) -> None:
        self._epoch, self._file = epoch, FileOutput(save, Counters(), "--save") if save else None
        self.epochs: dict[int, list[Event]] = defaultdict(list)

    def send(self, events: Sequence[Event]) -> None:
        for event in events:
            self.epochs[epoch_of(event.ts, self._epoch)].append(event)
        if self._file:
            self._file.send(events)

    def close(self) -> None:
        if self._file:
            self._file.close()


async def run(
    settings: Settings, save: str | None, duration: float | None, on_epoch: OnEpoch
) -> None:
    """Run until a signal, or for `duration` seconds. Raises UserError.

    `on_epoch` gets an epoch's start, end and events. It runs in a thread, so that probes stay on
    time. The epoch in which the run stops has no samples, and is left out.
    """
    length, collector = settings.epoch, _Collector(settings.epoch, save)
    running = asyncio.create_task(agent.run(replace(settings, destination=collector), duration))
    last = 0
    try:
        while not running.done():
            await asyncio.wait([running], timeout=(_GRACE - time.time()) % length)
            current = epoch_of(time.time() - _GRACE + 0.1, length)
            if running.done():
                current = max(collector.epochs, default=0)
            for start in sorted(start for start in collector.epochs if start < current):
                events = collector.epochs.pop(start)
                if start > last:  # or else they came too late
                    await asyncio.to_thread(on_epoch, start, start + length, events)
                    last = start
    finally:
        running.cancel()
    running.result()

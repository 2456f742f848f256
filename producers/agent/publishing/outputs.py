"""Where events go. Once open, an output never raises: what it loses, it counts."""

import logging
import os
import signal
import sys
from collections.abc import Sequence
from typing import Protocol

from dropvote.codec import encode_event
from dropvote.errors import UserError
from dropvote.events import Event
from producers.agent.counters import Counters, Loss

log = logging.getLogger(__name__)


class Output(Protocol):
    def send(self, events: Sequence[Event]) -> None:
        """Take a batch. An empty one lets the output catch up on its own work."""

    def close(self) -> None: ...


class FileOutput:
    """Appends JSON Lines to a file, or for "-" to standard output. Raises UserError."""

    def __init__(self, path: str, counters: Counters, flag: str = "--output") -> None:
        self._counters = counters
        self._failing = self._torn = False
        try:
            flags = os.O_WRONLY | os.O_APPEND | os.O_CREAT
            self._fd = os.dup(sys.stdout.fileno()) if path == "-" else os.open(path, flags, 0o644)
        except OSError as error:
            raise UserError(f"Cannot write {path}: {error.strerror}. Check {flag}.") from None

    def send(self, events: Sequence[Event]) -> None:
        if not events:
            return
        # A line that a full disk cut short must not spoil the next.
        data = b"\n" * self._torn + b"".join(encode_event(event) + b"\n" for event in events)
        try:
            while data:
                written = os.write(self._fd, data)
                self._torn, data = not data[:written].endswith(b"\n"), data[written:]
        except BrokenPipeError:
            signal.raise_signal(signal.SIGTERM)  # the reader has gone, as `| head` does
        except OSError as error:
            if not self._failing:
                log.warning("cannot write events: %s; they are counted as lost", error.strerror)
        self._failing = bool(data)
        lost = min(data.count(b"\n"), len(events))
        self._counters.lost[Loss.UNDELIVERED] += lost
        self._counters.published += len(events) - lost

    def close(self) -> None:
        os.close(self._fd)

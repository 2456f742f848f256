"""Files and pipes of events: the same JSON Lines that Kafka's records hold."""

import os
import stat
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from queue import Empty, Queue
from typing import NamedTuple

from dropvote import limits
from dropvote.codec import BadEvent, decode_event
from dropvote.errors import UserError
from dropvote.events import Event
from dropvote.textfiles import FileName, not_utf8, read_lines

_LINES_AHEAD = 5_000  # that are read from pipes before they are decoded
_PAUSE = 0.05  # seconds


class Pause(NamedTuple):
    """The reader has waited this long, because no pipe had a line for it."""

    seconds: float


class _Decoder:
    """Decodes the lines of one file, in their order."""

    def __init__(self, path: FileName, on_bad: Callable[[str], None]) -> None:
        self.path, self._on_bad = path, on_bad
        self._number = self._last_event = 0

    def decode(self, line: str) -> Event | None:
        self._number += 1
        if text := line.strip():
            try:
                event = decode_event(text.encode())
            except BadEvent as error:
                self._on_bad(f"{self._place}: {error}")
            except UnicodeEncodeError as error:
                self._on_bad(f"{self._place}: {not_utf8(text[error.start], error.start)}")
            else:
                self._last_event = self._number
                return event
        if self._number - self._last_event > limits.MAX_LINES_WITHOUT_EVENT:
            most = f"{limits.MAX_LINES_WITHOUT_EVENT:,} lines in a row"
            raise UserError(f"{self._place}: past the limit of {most} with no event.")
        return None

    @property
    def _place(self) -> str:
        return f"{self.path}, line {self._number}"


def read_events(paths: Iterable[FileName], on_bad: Callable[[str], None]) -> Iterator[Event]:
    """Yield every valid event, and tell `on_bad` the file, line and cause of each other line.

    Raises UserError when a file cannot be read at all.
    """
    for path in paths:
        yield from filter(None, map(_Decoder(path, on_bad).decode, read_lines(path)))


def follow_events(
    paths: Sequence[FileName], on_bad: Callable[[str], None]
) -> Iterator[Event | Pause]:
    """Do the same, but read the pipes last and all at once, and tell of each wait for them."""
    pipes = list(dict.fromkeys(filter(_is_a_pipe, paths)))
    yield from read_events([path for path in paths if path not in pipes], on_bad)
    # Each reader sends its lines, and at its end None or the error that stopped it.
    lines: Queue[tuple[_Decoder, str | Exception | None]] = Queue(_LINES_AHEAD)

    def read(decoder: _Decoder, stdin: object) -> None:
        # Holding `stdin` keeps Python from closing it on the way out, in the middle of a read.
        try:
            for line in read_lines(decoder.path):
                lines.put((decoder, line))
        except Exception as error:
            lines.put((decoder, error))
        lines.put((decoder, None))

    for path in pipes:
        threading.Thread(target=read, args=(_Decoder(path, on_bad), sys.stdin), daemon=True).start()
    still_open = len(pipes)
    while still_open:
        try:
            decoder, line = lines.get_nowait()
        except Empty:
            time.sleep(_PAUSE)
            if not lines.full():  # or else it was the reader that kept the pipe waiting
                yield Pause(_PAUSE)
            continue
        if line is None:
            still_open -= 1
        elif isinstance(line, Exception):
            raise line
        elif event := decoder.decode(line):
            yield event


def _is_a_pipe(path: FileName) -> bool:
    """Tell whether a read may have to wait for a writer. A terminal counts as a pipe."""
    try:
        mode = os.stat(sys.stdin.fileno() if path == "-" else path).st_mode
    except (OSError, ValueError):
        return False  # reading it will say what is wrong
    return stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode) or stat.S_ISCHR(mode)

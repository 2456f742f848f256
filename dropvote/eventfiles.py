"""Files of events: the same JSON Lines that Kafka's records hold."""

from collections.abc import Callable, Iterable, Iterator

from dropvote.codec import BadEvent, decode_event
from dropvote.events import Event
from dropvote.textfiles import FileName, not_utf8, read_lines


def read_events(paths: Iterable[FileName], on_bad: Callable[[str], None]) -> Iterator[Event]:
    """Yield every valid event, and tell `on_bad` the file, line and cause of each other line.

    Raises UserError when a file cannot be read at all.
    """
    for path in paths:
        for number, line in enumerate(read_lines(path), 1):
            if text := line.strip():
                try:
                    event = decode_event(text.encode())
                except BadEvent as error:
                    on_bad(f"{path}, line {number}: {error}")
                except UnicodeEncodeError as error:
                    on_bad(f"{path}, line {number}: {not_utf8(error)}")
                else:
                    yield event

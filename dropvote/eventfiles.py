"""Files of events: the same JSON Lines that Kafka's records hold."""

from collections.abc import Callable, Iterable, Iterator

from dropvote import limits
from dropvote.codec import BadEvent, decode_event
from dropvote.errors import UserError
from dropvote.events import Event
from dropvote.textfiles import FileName, not_utf8, read_lines


def read_events(paths: Iterable[FileName], on_bad: Callable[[str], None]) -> Iterator[Event]:
    """Yield every valid event, and tell `on_bad` the file, line and cause of each other line.

    Raises UserError when a file cannot be read at all.
    """
    for path in paths:
        last_event = 0
        for number, line in enumerate(read_lines(path), 1):
            if text := line.strip():
                try:
                    event = decode_event(text.encode())
                except BadEvent as error:
                    on_bad(f"{path}, line {number}: {error}")
                except UnicodeEncodeError as error:
                    on_bad(f"{path}, line {number}: {not_utf8(text[error.start], error.start)}")
                else:
                    last_event = number
                    yield event
            if number - last_event > limits.MAX_LINES_WITHOUT_EVENT:
                most = f"{limits.MAX_LINES_WITHOUT_EVENT:,} lines in a row"
                raise UserError(f"{path}, line {number}: past the limit of {most} with no event.")

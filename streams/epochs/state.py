"""The rank stage's state as it lies in the table: parts, the analysis's memories and a checkpoint.

Kafka writes them one by one. So each is named by the offset of the partial that led to it, and
counts only once a checkpoint past that offset is there. An epoch's closing and the memory that it
leaves thus take effect together, or not at all.
"""

from collections.abc import Collection, Mapping

from streams.epochs.checkpoint import Checkpoint
from streams.epochs.partials import decode_header
from streams.epochs.window import Span, Window

Key = tuple[str, Span]  # a windowed table's: "KIND/OFFSET[/N]", and the window
Changes = list[tuple[Key, bytes | None]]  # None deletes

NO_WINDOW = (0, 0)
MAX_MEMORIES = 4  # the live fleet's, and those of replays that run beside it
SAME_HISTORY = 900  # seconds. An epoch further than this past a memory does not replace it.


def _offset(key: Key) -> int:
    return int(key[0].split("/")[1])


def _memory_key(offset: int, start: int, end: int) -> Key:
    return f"memory/{offset}", (start, end)


class State:
    def __init__(self, table: Mapping[Key, bytes]) -> None:
        """Carry on from the table's newest checkpoint, and discard what that does not cover."""
        self.windows: dict[Span, Window] = {}  # the open epochs
        self._parts: dict[Span, dict[Key, bytes]] = {}
        self._written: dict[Key, bytes] = {}
        self._leftovers: set[Key] = set()  # of writes that a crash cut off
        self._obsolete = sorted((key for key in table if key[1] == NO_WINDOW), key=_offset)
        self.checkpoint = (
            Checkpoint.decode(table[self._obsolete[-1]]) if self._obsolete else Checkpoint()
        )
        kept = (_memory_key(*memory) for memory in self.checkpoint.memories)
        self._memories = {key: table.get(key, b"") for key in kept}
        for key in sorted(table.keys() - self._obsolete - self._memories.keys(), key=_offset):
            covered = key[0].startswith("part/") and _offset(key) < self.checkpoint.offset
            part = decode_header(table[key]) if covered else None
            if isinstance(part, Window) and not self.checkpoint.is_closed(part):
                self.hold(key[0], part, table[key])
            else:
                self._leftovers.add(key)
        self._written.clear()

    @property
    def has_new_parts(self) -> bool:
        return bool(self._written)

    def hold(self, name: str, part: Window, record: bytes) -> Window:
        """Keep a part, and give the window that it is now in."""
        window, key = self.windows.setdefault(part.span, part), (name, part.span)
        if window is not part:
            window.absorb(part)
        self._parts.setdefault(part.span, {})[key] = self._written[key] = record
        return window

    def release(self, window: Window) -> Collection[bytes]:
        """Forget a window, and give its parts."""
        del self.windows[window.span]
        parts = self._parts.pop(window.span)
        for key in parts:
            self._delete(key)
        return parts.values()

    def memory_for(self, window: Window) -> bytes:
        """Give the memory of the latest epoch that was ranked before this one in time."""
        key = self._memory_before(window)
        return self._memories[key] if key else b""

    def remember(self, offset: int, window: Window, memory: bytes) -> None:
        """Keep the memory that a window left, in place of the one that it was given."""
        memories = self._memories
        if (given := self._memory_before(window)) and window.start - given[1][1] <= SAME_HISTORY:
            self._forget(given)
        if memory:
            key = _memory_key(offset, *window.span)
            memories[key] = self._written[key] = memory
        if len(memories) > MAX_MEMORIES:
            latest = max(memories, key=lambda key: key[1])  # no replay may push out the live one
            self._forget(next(key for key in memories if key != latest))
        self.checkpoint.memories = [(_offset(key), *key[1]) for key in memories]

    def changes(self) -> Changes:
        """Give the table's next writes. Cut off anywhere, they leave a state to carry on from."""
        offset = self.checkpoint.offset
        checkpoint = (f"checkpoint/{offset}", NO_WINDOW)
        # A leftover goes only behind this checkpoint: a stalled worker's later one may need it.
        passed = {key for key in self._leftovers if _offset(key) < offset}
        self._leftovers -= passed
        obsolete = self._obsolete + [key for key in passed if not self._is_held(key)]
        writes = {**self._written, checkpoint: self.checkpoint.encode()}
        self._written, self._obsolete = {}, [checkpoint]
        return [*writes.items(), *((key, None) for key in obsolete if key not in writes)]

    def _memory_before(self, window: Window) -> Key | None:
        earlier = (key for key in self._memories if key[1][1] <= window.start)
        return max(earlier, key=lambda key: key[1], default=None)

    def _forget(self, memory: Key) -> None:
        del self._memories[memory]
        self._delete(memory)

    def _delete(self, key: Key) -> None:
        if self._written.pop(key, None) is None:
            self._obsolete.append(key)

    def _is_held(self, key: Key) -> bool:
        return key in self._memories or key in self._parts.get(key[1], ())

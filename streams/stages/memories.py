"""The analysis's memories, each in the window of the epoch that left it."""

from streams.epochs.window import Span
from streams.stages.state import State

MAX_MEMORIES = 4  # the live fleet's, and those of replays that run beside it
SAME_HISTORY = 900  # seconds. An epoch further than this past a memory does not replace it.
_KIND = "memory"


class Memories:
    def __init__(self, state: State) -> None:
        self._state = state

    def before(self, span: Span) -> bytes:
        """Give the memory of the latest epoch that was ranked before this one in time."""
        latest = self._latest_before(span)
        return self._state.records(_KIND, latest)[0] if latest else b""

    def keep(self, span: Span, memory: bytes) -> None:
        """Keep the memory that an epoch left, in place of the one that it was given."""
        state, given = self._state, self._latest_before(span)
        if given and span[0] - given[1] <= SAME_HISTORY:
            state.release(_KIND, given)
        if memory:
            state.hold(_KIND, span, memory)
        if len(spans := state.spans(_KIND)) > MAX_MEMORIES:
            spans.remove(max(spans))  # no replay may push out the live one
            state.release(_KIND, spans[0])

    def _latest_before(self, span: Span) -> Span | None:
        return max((each for each in self._state.spans(_KIND) if each[1] <= span[0]), default=None)

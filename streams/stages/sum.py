"""The sum stage: one shard of the hosts, with their events in tumbling windows.

When an epoch closes it joins them by flow, removes duplicates, looks up the links of each trace and
sums the votes by link. Once the epoch is ranked, it writes out the verdicts of its hosts.
"""

import logging
from collections import Counter
from collections.abc import Callable, Mapping

from dropvote.analysis import Analyzer
from dropvote.analysis.verdicts import Verdicts
from dropvote.evidence import Evidence, Tally
from dropvote.kafka import topics
from streams.epochs.window import Key, Span
from streams.layout import SUMS
from streams.records.shards import Closing, ForShard, Part, decode_for_shard, encode_parts
from streams.records.sums import Share, encode_share
from streams.stages.stage import Send, Stage

log = logging.getLogger(__name__)

COMPACT_EVENTS = 500_000  # a window is sifted at this size, and again each time that it trebles
_AS_READ, _SIFTED = "events", "sifted"


class SumStage(Stage[ForShard]):
    def __init__(
        self, table: Mapping[Key, bytes], shard: int, analyzer: Callable[[], Analyzer], send: Send
    ) -> None:
        super().__init__(table)
        self._shard, self._analyzer, self._send = shard, analyzer, send
        self._rows: Counter[tuple[str, Span]] = Counter()
        for kind in (_AS_READ, _SIFTED):
            for span in self._state.spans(kind):
                parts = _parts(self._state.records(kind, span))
                self._rows[kind, span] = sum(part.rows for part in parts)

    def count_expired(self, records: int) -> None:
        """Do nothing: the rank stage sees that events are missing from the sums."""

    def _decode(self, record: bytes) -> ForShard:
        return decode_for_shard(record)

    def _take(self, message: ForShard, record: bytes) -> None:
        if isinstance(message, Verdicts):
            for host, line in message.lines():
                self._send(topics.VERDICTS, line, host)
            self._passed_on += 1
            return
        span = message.span
        if isinstance(message, Part):
            self._state.hold(_AS_READ, span, record)
            self._rows[_AS_READ, span] += message.rows
            if self._rows[_AS_READ, span] >= max(COMPACT_EVENTS, 2 * self._rows[_SIFTED, span]):
                self._compact(span)
        elif isinstance(message, Closing):
            for piece in encode_share(message, self._shard, self._sum(span)):
                self._send(SUMS, piece)
            self._passed_on += 1
        else:
            self._release(span)

    def _sum(self, span: Span) -> Share:
        analyzer = self._analyzer()
        try:
            tally, events = self._tally(span)
            return Share(analyzer.sum(tally.evidence()), events, tally.refusals.hashes())
        except Exception:
            # Every worker would fail on it in turn, and no later epoch would ever be ranked.
            log.exception("Shard %d failed on epoch %d, which will lack it.", self._shard, span[0])
            return Share(analyzer.sum(Evidence(*span)), 0, [])

    def _compact(self, span: Span) -> None:
        """Shed duplicates and what is past a host's limits, so that a flood takes no memory."""
        tally, events = self._tally(span)
        kept = tally.events()
        parts = encode_parts(span, kept, tally.refusals.hashes(), events - len(kept))
        self._state.hold(_SIFTED, span, *parts)
        self._rows[_SIFTED, span] = len(kept)

    def _tally(self, span: Span) -> tuple[Tally, int]:
        """Empty a window into a tally, and give the number of events that it was sent."""
        tally, parts = Tally(*span), _parts(self._release(span))
        for part in parts:
            part.add_to(tally)
        return tally, sum(part.events for part in parts)

    def _release(self, span: Span) -> list[bytes]:
        del self._rows[_AS_READ, span], self._rows[_SIFTED, span]
        return self._state.release(_SIFTED, span) + self._state.release(_AS_READ, span)


def _parts(records: list[bytes]) -> list[Part]:
    return [part for part in map(decode_for_shard, records) if isinstance(part, Part)]

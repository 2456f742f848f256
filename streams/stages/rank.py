"""The rank stage: it gathers each epoch's sums from the shards, and has them ranked in order."""

import logging
from bisect import insort
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from dropvote.analysis.sums import Sums
from dropvote.evidence.refusals import Refusals
from streams.epochs.checkpoint import ClosedSpans, named
from streams.epochs.window import Key, Span
from streams.layout import SHARDS
from streams.metrics import Metrics
from streams.records.shards import Closing
from streams.records.sums import Piece, decode_piece, decode_share
from streams.stages.memories import Memories
from streams.stages.stage import Stage

log = logging.getLogger(__name__)

_PIECES = "sums"


class ClosedEpoch(NamedTuple):
    sums: Sums
    memory: bytes  # that the analysis of the epoch before left
    expired_records: int  # since the last ranking


class _Gathering:
    """An epoch's pieces. Of a shard that answers twice, the first whole answer counts."""

    def __init__(self, closing: Closing) -> None:
        self.closing = closing
        self.answers: dict[int, list[memoryview]] = {}
        self._pieces: dict[tuple[int, int], dict[int, memoryview]] = defaultdict(dict)

    def add(self, piece: Piece) -> bool:
        """Say whether this makes its shard's answer whole."""
        pieces = self._pieces[piece.shard, piece.checksum]
        pieces[piece.place] = piece.body
        if len(pieces) == piece.pieces:
            self.answers[piece.shard] = [pieces[place] for place in sorted(pieces)]
        return piece.shard in self.answers


class RankStage(Stage[Piece]):
    def __init__(
        self, table: Mapping[Key, bytes], publish: Callable[[ClosedEpoch], bytes], metrics: Metrics
    ) -> None:
        """`publish` ranks an epoch, and gives the memory for the next."""
        super().__init__(table)
        self._publish, self._metrics, state = publish, metrics, self._state
        self._ranked = ClosedSpans(state.stored.get("ranked", []))
        self._last_number: int = state.stored.get("last_number", 0)
        self._expired: int = state.stored.get("expired", 0)
        self._memories = Memories(state)
        self._waiting: dict[Span, _Gathering] = {}
        self._queue: list[tuple[int, Span]] = []  # of those, in the order that they closed
        self._answers: Counter[int] = Counter()  # that each shard has among them
        for span in state.spans(_PIECES):
            for record in state.records(_PIECES, span):
                self._gather(decode_piece(record))

    def count_expired(self, records: int) -> None:
        self._expired += records
        self._metrics.missed.labels("expired").inc(records)

    def _fields(self) -> dict[str, Any]:
        ranked = {"ranked": self._ranked.spans, "last_number": self._last_number}
        return ranked | {"expired": self._expired}

    def _decode(self, record: bytes) -> Piece:
        return decode_piece(record)

    def _take(self, piece: Piece, record: bytes) -> None:
        span = piece.closing.span
        gathering = self._waiting.get(span)
        # Both tests are needed: epochs of two lengths can overlap, and numbers can begin again.
        repeated = span in self._ranked and piece.closing.number <= self._last_number
        if piece.shard in gathering.answers if gathering else repeated:
            return
        self._state.hold(_PIECES, span, record)
        self._gather(piece)
        # A shard answers in order. So once it has answered a later epoch, nothing more will come.
        while all(self._answers[shard] for shard in range(SHARDS)):
            self._rank(self._queue.pop(0)[1])

    def _gather(self, piece: Piece) -> None:
        closing = piece.closing
        if closing.span not in self._waiting:
            self._waiting[closing.span] = _Gathering(closing)
            insort(self._queue, (closing.number, closing.span))
        self._answers[piece.shard] += self._waiting[closing.span].add(piece)

    def _rank(self, span: Span) -> None:
        gathering = self._waiting.pop(span)
        self._state.release(_PIECES, span)
        self._answers.subtract(gathering.answers.keys())
        self._ranked.add(span)
        self._last_number = gathering.closing.number
        self._passed_on += 1
        if gathering.answers:
            sums = self._total(gathering)
            expired, self._expired = self._expired + gathering.closing.missed.expired, 0
            memory = self._publish(ClosedEpoch(sums, self._memories.before(span), expired))
            self._memories.keep(span, memory)
        else:
            self.count_expired(gathering.closing.events)

    def _total(self, gathering: _Gathering) -> Sums:
        closing, missed = gathering.closing, gathering.closing.missed
        shares = [decode_share(closing, bodies) for bodies in gathering.answers.values()]
        if (lost := closing.events - sum(share.events for share in shares)) > 0:
            log.warning("Epoch %d lacks %d events that its shards were sent.", closing.start, lost)
            self.count_expired(lost)
        refusals = Refusals()
        for share in shares:
            refusals.update(share.refused)
        self._metrics.missed.labels("refused").inc(refusals.count())

        sums = Sums.total([share.sums for share in shares])
        evidence, unheard = sums.evidence, set(missed.lagging_hosts)
        if unheard:
            unheard.difference_update(evidence.heard.named(evidence.heard.host))
        evidence.late_events, evidence.rejected_events = missed.late, missed.rejected
        evidence.refused_events = refusals.count() + missed.refused
        evidence.skewed_events = missed.skewed
        evidence.skewed_hosts = named(missed.skewed_hosts, unheard)
        return sums

"""How much of a range of time a search can speak for. No flows in a gap prove nothing."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, field

from dropvote.redis.store import Client, evicted_keys
from dropvote.times import format_duration, format_time
from sinks.history.reader import Reading
from sinks.records import DAY, Json
from sinks.status.condition import counted
from sinks.status.freshness import freshness
from sinks.store import flows, hosts
from sinks.store.rankings import DROPS

ARRIVAL_PATIENCE = 2.0
_NONE = flows.Stored(0, indexed=False)


def _wait_for_verdicts(client: Client, epoch: Json) -> None:
    """A ranking has a reader of its own, and reaches Redis a moment before its verdicts do."""
    start, deadline = epoch["epoch_start"], time.monotonic() + ARRIVAL_PATIENCE
    while flows.inventory(client, [start])[start].flows < epoch["flows"]:
        if time.monotonic() > deadline or freshness(epoch, None, time.time()).stale:
            return
        time.sleep(0.05)


@dataclass
class Coverage:
    since: float | None
    until: float | None
    ranked: list[Json]  # the summaries of the range's epochs, the newest first
    stored: dict[int, flows.Stored]
    evicted: bool
    unread: frozenset[int] = frozenset()  # the epochs that the search stopped short of
    archived: set[int] = field(default_factory=set)  # the epochs to read from the history

    @classmethod
    def read(cls, client: Client, since: float | None, until: float | None) -> "Coverage":
        """With no `since`, the range starts where flows have expired."""
        low, high = since or 0, math.inf if until is None else until
        ranked = [e for e in DROPS.summaries(client, low - DAY, high) if e["epoch_end"] > low]
        if ranked:
            _wait_for_verdicts(client, ranked[0])
        first_start = min(low, ranked[-1]["epoch_start"]) if ranked else low
        listed = flows.stored_epochs(client, first_start, high)
        if since is None and ranked:
            kept_from = min([ranked[0]["epoch_end"] - hosts.read_retention(client), *listed[-1:]])
            ranked = [e for e in ranked if e["epoch_start"] >= kept_from] or ranked[:1]
        starts = {*listed, *(e["epoch_start"] for e in ranked if e["flows"])}
        stored = flows.inventory(client, list(starts))
        return cls(since, until, ranked, stored, bool(evicted_keys(client)))

    def add_history(self, history: Reading) -> None:
        """Add its epochs. One that both have is read from whichever has more of its flows."""
        low, high = self.since or 0, math.inf if self.until is None else self.until
        ranked = {e["epoch_start"]: e for e in history.summaries(low - DAY, high)}
        ours = {e["epoch_start"]: e for e in self.ranked}
        ranked |= ours
        self.ranked = [e for _, e in sorted(ranked.items(), reverse=True) if e["epoch_end"] > low]
        first = min([low, *(e["epoch_start"] for e in self.ranked[-1:])])
        for start, count in history.counts(first, high).items():
            if count >= self.stored.get(start, _NONE).flows:
                self.stored[start] = flows.Stored(count, indexed=False)
                self.archived.add(start)
        if self.since is None:  # the range starts after the oldest epochs, whose flows have gone
            kept_from = history.oldest_verdicts()
            self.ranked = [
                e for e in self.ranked if e["epoch_start"] in ours or e["epoch_start"] >= kept_from
            ]

    @property
    def in_redis(self) -> dict[int, flows.Stored]:
        return {start: each for start, each in self.stored.items() if start not in self.archived}

    def _stored_flows(self, epoch: Json) -> int:
        return self.stored.get(epoch["epoch_start"], _NONE).flows if epoch["flows"] else 0

    @property
    def searched(self) -> list[Json]:
        """The epochs of which the flows, or some of them, were read."""
        read = (e for e in self.ranked if e["epoch_start"] not in self.unread)
        return [e for e in read if not e["flows"] or self._stored_flows(e)]

    @property
    def whole(self) -> list[Json]:
        return [e for e in self.searched if self._stored_flows(e) >= e["flows"]]

    @property
    def flows_are_missing(self) -> bool:
        return self.evicted or bool(self.unread) or len(self.whole) < len(self.ranked)

    def to_json(self) -> Json:
        searched = self.searched
        return {
            "epochs": len(searched),
            "start": searched[-1]["epoch_start"] if searched else None,
            "end": searched[0]["epoch_end"] if searched else None,
        }

    def extent(self) -> str:
        if not (searched := self.searched):
            return ""
        start, end = format_time(searched[-1]["epoch_start"]), format_time(searched[0]["epoch_end"])
        return f"Searched {counted(len(searched), 'epoch')}, {start} to {end}."

    def doubts(self, now: float) -> Iterator[str]:
        """Yield a sentence for each way in which a flow may have escaped the search."""
        if not self.ranked:
            yield "No epoch of that time is stored, so this says nothing about the network."
        elif (unwatched := self._unwatched(now)) >= 1:
            yield f"There is no data for {format_duration(unwatched)} of the time asked for."
        if cut := sum(self._stored_flows(e) < e["flows"] for e in self.ranked):
            yield (
                f"Flows of {counted(cut, 'epoch')} are missing from Redis: expired, past "
                "--max-stored-flows, evicted, or still on their way."
                + (" The history lacks them too." if self.archived else "")
            )
        if self.evicted:
            yield "Redis has evicted keys, so stored flows may be missing."
        if self.unread:
            yield (
                f"The search stopped short of {counted(len(self.unread), 'older epoch')}: "
                "give a shorter or an earlier range."
            )
        if left_out := sum(bool(e.get("left_out")) for e in self.searched):
            epochs = counted(left_out, "epoch")
            yield f"The stream left out late, refused or expired events in {epochs}."

    def _unwatched(self, now: float) -> float:
        ranked, since, until = self.ranked, self.since, self.until
        start, end = ranked[-1]["epoch_start"], ranked[0]["epoch_end"]
        seconds: float = end - start - sum(e["epoch_end"] - e["epoch_start"] for e in ranked)
        seconds += max(0, start - (start if since is None else since))
        # The epoch under way is no gap, unless the pipeline should have ranked it long ago.
        if freshness(ranked[0], None, now).stale:
            seconds += max(0, min(now, now if until is None else until) - end)
        return seconds

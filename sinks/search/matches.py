"""Finds the stored verdicts that a query matches, in bounded time and memory."""

import heapq
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field

import orjson

from dropvote.redis.store import Client
from sinks.records import Json
from sinks.search.causes import (
    CONGESTION,
    FAULT,
    NOISE,
    REASONS,
    cause_of,
    fault_fields,
    is_the_network,
    is_troubled,
    reason_of,
)
from sinks.search.query import Query
from sinks.store import flows

ENOUGH = 5_000  # matches, after which no older epoch is read
PATIENCE = 5.0  # seconds, after which none is either


@dataclass
class Matches:
    """The newest are listed. All that were read are counted, since a fault may lie further back."""

    listed: list[Json] = field(default_factory=list)
    reasons: Counter[str] = field(default_factory=Counter)
    culprits: dict[str, Json] = field(default_factory=dict)  # faults and congested links
    unread: list[int] = field(default_factory=list)  # epochs
    troubled: int = 0  # flows that no fault explains, and that were not well
    unexplained: set[tuple[int, tuple[str | None, ...]]] = field(default_factory=set)  # epoch, path

    def count(self, verdicts: Iterable[Json]) -> Iterator[Json]:
        for verdict in verdicts:
            if self.add(verdict) == NOISE:
                self.unexplained.add((verdict["epoch_start"], tuple(verdict.get("path") or ())))
            yield verdict

    def add(self, verdict: Json, times: int = 1) -> str:
        """Count it, and give its reason. past.py groups verdicts by the fields that this reads."""
        reason = reason_of(verdict)
        self.reasons[reason] += times
        if reason in (FAULT, CONGESTION):
            cause, last = cause_of(verdict), verdict["epoch_start"]
            known = self.culprits.get(cause) or {"flows": 0, "last_epoch": -1}
            if last > known["last_epoch"]:
                new = {
                    "cause": cause,
                    "reason": reason,
                    "flows": known["flows"],
                    "last_epoch": last,
                }
                new["network"] = is_the_network(verdict)
                self.culprits[cause] = new | fault_fields(verdict)
            self.culprits[cause]["flows"] += times
        else:
            self.troubled += times * is_troubled(verdict)
        return reason

    def worst_first(self) -> list[Json]:
        def rank(culprit: Json) -> tuple[object, ...]:
            lesser = not culprit["network"], culprit["reason"] != FAULT
            return lesser, -culprit["flows"], culprit["cause"]

        return sorted(self.culprits.values(), key=rank)


def find(
    client: Client,
    query: Query,
    stored: Mapping[int, flows.Stored],
    limit: int,
    enough: int = ENOUGH,
    clock: Callable[[], float] = time.monotonic,
) -> Matches:
    """Read whole epochs, the newest first."""
    epochs = sorted((start for start in stored if stored[start].flows), reverse=True)
    found, deadline = Matches(), clock() + PATIENCE
    for done, verdicts in enumerate(matching(client, query, {e: stored[e] for e in epochs}), 1):
        # It goes through all that it is given only when it is asked for one or more.
        room = limit - len(found.listed)
        found.listed += heapq.nsmallest(room + 1, found.count(verdicts), key=order)[:room]
        if found.reasons.total() > enough or clock() > deadline:
            found.unread = epochs[done:]
            break
    return found


def matching(
    client: Client, query: Query, stored: Mapping[int, flows.Stored]
) -> Iterator[Iterator[Json]]:
    """Yield each epoch's matches: from its index where that will do, or else by reading it all."""
    ways = [next(filter(None, (t.prefixes() for t in terms)), []) for terms in query.alternatives]
    in_the_index = all(ways) and not any(place.is_workload for place in query.places)
    prefixes = list({each for way in ways for each in way}) if in_the_index else []
    needles = {needle.encode() for terms in query.alternatives for needle in terms[0].needles()}

    def may_match(text: bytes) -> bool:
        return any(map(text.lower().__contains__, needles))

    for start, indexed in zip(stored, flows.look_up(client, prefixes, list(stored)), strict=True):
        whole = prefixes and stored[start].indexed
        texts = indexed if whole else filter(may_match, flows.scan(client, start))
        yield filter(query.matches, map(orjson.loads, texts))


def order(verdict: Json) -> tuple[object, ...]:
    flow, rank = verdict["flow"], REASONS.index(reason_of(verdict))
    resent = verdict.get("retransmissions") or 0
    return (
        rank,
        not is_troubled(verdict),
        -resent,
        verdict["host"],
        flow["dst"],
        flow["sport"],
        flow["dport"],
        flow["src"],
    )

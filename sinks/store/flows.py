"""Verdicts in Redis: for each epoch a hash of them, and an index that a prefix searches.

Both keys of an epoch expire whole, so nothing has to be trimmed for each host or address. The
index holds what is rare: a flow's ends and what it blames. Anything else is found by reading.
"""

import hashlib
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import orjson

from dropvote.redis.store import Client
from sinks.records import Json

EPOCHS = "flows:epochs"
EPOCHS_PER_ROUND_TRIP = 200
PAGE = 1_000
NAME, ADDRESS, LINK = "n", "a", "l"


class FlowLimits(NamedTuple):
    retention: int
    max_flows: int


class Stored(NamedTuple):
    """What Redis has of an epoch. It may have evicted either key, before or between batches."""

    flows: int
    indexed: bool


def _keys(client: Client, epoch_start: int) -> tuple[str, str]:
    return client.key(f"flows:{epoch_start}"), client.key(f"flows:{epoch_start}:index")


def _field(verdict: Json) -> bytes:
    flow = verdict["flow"]
    identity = (verdict["host"], flow["src"], flow["sport"], flow["dst"], flow["dport"])
    return hashlib.sha256(orjson.dumps(identity)).hexdigest()[:16].encode()


def prefix(*parts: str) -> bytes:
    """Give how the index's entries start, for a kind of term and its first parts."""
    return "".join(part + "\0" for part in parts).encode(errors="replace")


def links_of(verdict: Json) -> list[Json]:
    """Give the link that a verdict names, or its candidates."""
    return verdict.get("candidates") or list(filter(None, [verdict.get("link")]))


def subject_named(verdict: Json) -> str | None:
    """Give the name of the switch, the host or the address that a verdict blames."""
    name: str | None = (verdict.get("subject") or {}).get("name")
    return name


def _terms(verdict: Json) -> Iterator[bytes]:
    flow, path = verdict["flow"], verdict.get("path")
    blamed = verdict.get("switch") or subject_named(verdict)
    for name in (verdict["host"], path[-1] if path else None, blamed):
        if name and name != flow["dst"]:
            yield prefix(NAME, name.casefold())
    yield prefix(ADDRESS, flow["src"], str(flow["sport"]))
    for address in filter(None, (flow["dst"], verdict.get("wire_dst"))):
        yield prefix(ADDRESS, address, str(flow["dport"]))
    for link in links_of(verdict):
        yield prefix(LINK, link["from"].casefold(), link["to"].casefold())


def write(pipe: Client, epoch_start: int, verdicts: Iterable[Json], seconds_to_live: int) -> None:
    """Queue one epoch's commands. A flow's later verdict replaces its earlier one."""
    by_field = {_field(verdict): verdict for verdict in verdicts}
    index = {term + field: 0 for field, v in by_field.items() for term in _terms(v)}
    verdicts_key, index_key = _keys(pipe, epoch_start)
    pipe.hset(verdicts_key, mapping={f: orjson.dumps(v) for f, v in by_field.items()})
    pipe.zadd(index_key, index)
    pipe.zadd(pipe.key(EPOCHS), {epoch_start: epoch_start})
    pipe.expire(verdicts_key, seconds_to_live)
    pipe.expire(index_key, seconds_to_live)


def trim(client: Client, max_flows: int) -> None:
    """Unlist the epochs that expired, and drop the oldest that do not fit. The newest stays."""
    epochs = [int(member) for member in client.zrevrange(client.key(EPOCHS), 0, -1)]
    pipe = client.pipeline(transaction=False)
    for start in epochs:
        pipe.hlen(_keys(client, start)[0])
    total = 0
    for start, flows in zip(epochs, pipe.execute(), strict=True):
        total += flows
        if not flows or (total > max_flows and start != epochs[0]):
            pipe.unlink(*_keys(client, start))
            pipe.zrem(client.key(EPOCHS), start)
    pipe.execute()


def stored_epochs(client: Client, since: float, until: float) -> list[int]:
    """Give the starts of the epochs that have verdicts, the newest first."""
    return list(map(int, client.zrevrangebyscore(client.key(EPOCHS), until, since)))


def oldest_epoch(client: Client) -> int | None:
    """Give the start of the oldest epoch whose verdicts have not expired."""
    key = client.key(EPOCHS)

    def start_of(place: int) -> int | None:
        listed = map(int, client.zrange(key, place, place))
        return next((start for start in listed if client.exists(_keys(client, start)[0])), None)

    places = range(client.zcard(key))  # those that expired stay listed until the next trim
    return start_of(0) or start_of(bisect_left(places, True, key=lambda n: bool(start_of(n))))


def inventory(client: Client, epochs: Sequence[int]) -> dict[int, Stored]:
    pipe = client.pipeline(transaction=False)
    for start in epochs:
        verdicts_key, index_key = _keys(client, start)
        pipe.hlen(verdicts_key)
        pipe.zlexcount(index_key, *_range(prefix(ADDRESS)))
    counts = pipe.execute()
    return {
        start: Stored(flows, addresses >= 2 * flows)
        for start, flows, addresses in zip(epochs, counts[::2], counts[1::2], strict=True)
    }


def has_verdict(client: Client, epoch_start: int, host: str, flow: Json) -> bool:
    field = _field({"host": host, "flow": flow})
    return bool(client.hexists(_keys(client, epoch_start)[0], field))


def scan(client: Client, epoch_start: int) -> Iterator[bytes]:
    """Yield an epoch's verdicts as JSON, a page at a time so that Redis is never held up."""
    seen: set[bytes] = set()
    for field, text in client.hscan_iter(_keys(client, epoch_start)[0], count=PAGE):
        if field not in seen:
            seen.add(field)
            yield text


def look_up(
    client: Client, prefixes: Sequence[bytes], epochs: Sequence[int]
) -> Iterator[Iterator[bytes]]:
    """For each epoch in turn, yield the verdicts that are indexed under any of `prefixes`.

    Check each one: the index keeps the terms of a verdict that was since replaced.
    """
    for first in range(0, len(epochs), EPOCHS_PER_ROUND_TRIP):
        some = epochs[first : first + EPOCHS_PER_ROUND_TRIP]
        pipe = client.pipeline(transaction=False)
        for start in some:
            for each in prefixes:
                pipe.zrangebylex(_keys(client, start)[1], *_range(each), 0, 1)
        hits = iter(pipe.execute())
        for start in some:
            yield _indexed(client, start, [each for each in prefixes if next(hits)])


def _range(start: bytes) -> tuple[bytes, bytes]:
    return b"[" + start, b"[" + start + b"\xff"


def _indexed(client: Client, epoch_start: int, prefixes: list[bytes]) -> Iterator[bytes]:
    verdicts_key, index_key = _keys(client, epoch_start)
    seen: set[bytes] = set()
    for low, high in map(_range, prefixes):
        while True:
            members = client.zrangebylex(index_key, low, high, 0, PAGE)
            if fields := {member.rpartition(b"\0")[2] for member in members} - seen:
                seen |= fields
                yield from filter(None, client.hmget(verdicts_key, list(fields)))
            if len(members) < PAGE:
                break
            low = b"(" + members[-1]

"""Verdicts in Redis: for each epoch a hash of them, and an index that a prefix searches.

Both keys of an epoch expire whole, so nothing has to be trimmed for each host or address.
"""

import hashlib
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import orjson

from sinks.records import Json
from sinks.search.query import Query, terms_of
from sinks.store.connection import Client

EPOCHS_KEY = "flows:epochs"
EPOCHS_PER_ROUND_TRIP = 200
PAGE = 1_000


class FlowLimits(NamedTuple):
    retention: int
    max_flows: int


def _keys(client: Client, epoch_start: int) -> tuple[str, str]:
    return client.key(f"flows:{epoch_start}"), client.key(f"flows:{epoch_start}:index")


def _field(verdict: Json) -> bytes:
    flow = verdict["flow"]
    identity = (verdict["host"], flow["src"], flow["sport"], flow["dst"], flow["dport"])
    return hashlib.sha256(orjson.dumps(identity)).hexdigest()[:16].encode()


def _prefix(term: Iterable[str]) -> bytes:
    return "".join(part + "\0" for part in term).encode(errors="replace")


def write(pipe: Client, epoch_start: int, verdicts: Iterable[Json], seconds_to_live: int) -> None:
    """Queue one epoch's commands. A flow's later verdict replaces its earlier one."""
    by_field = {_field(verdict): verdict for verdict in verdicts}
    index = {_prefix(t) + field: 0 for field, v in by_field.items() for t in terms_of(v)}
    verdicts_key, index_key = _keys(pipe, epoch_start)
    pipe.hset(verdicts_key, mapping={f: orjson.dumps(v) for f, v in by_field.items()})
    pipe.zadd(index_key, index)
    pipe.zadd(pipe.key(EPOCHS_KEY), {epoch_start: epoch_start})
    pipe.expire(verdicts_key, seconds_to_live)
    pipe.expire(index_key, seconds_to_live)


def trim(client: Client, max_flows: int) -> None:
    """Unlist the epochs that expired, and drop the oldest that do not fit. The newest stays."""
    epochs = [int(member) for member in client.zrevrange(client.key(EPOCHS_KEY), 0, -1)]
    pipe = client.pipeline(transaction=False)
    for start in epochs:
        pipe.hlen(_keys(client, start)[0])
    total = 0
    for start, flows in zip(epochs, pipe.execute(), strict=True):
        total += flows
        if not flows or (total > max_flows and start != epochs[0]):
            pipe.unlink(*_keys(client, start))
            pipe.zrem(client.key(EPOCHS_KEY), start)
    pipe.execute()


def stored_epochs(client: Client, since: float, until: float) -> list[int]:
    """Give the starts of the epochs that have verdicts, the newest first."""
    return [int(member) for member in client.zrevrangebyscore(client.key(EPOCHS_KEY), until, since)]


def search(client: Client, query: Query, epochs: list[int]) -> Iterator[Json]:
    """Yield the verdicts that match, epoch by epoch, reading no more than is taken."""
    prefix = _prefix(query.term)
    low, high = b"[" + prefix, b"[" + prefix + b"\xff"
    for first in range(0, len(epochs), EPOCHS_PER_ROUND_TRIP):
        some = epochs[first : first + EPOCHS_PER_ROUND_TRIP]
        pipe = client.pipeline(transaction=False)
        for start in some:
            pipe.zrangebylex(_keys(client, start)[1], low, high, 0, PAGE)
        for start, members in zip(some, pipe.execute(), strict=True):
            verdicts_key, index_key = _keys(client, start)
            seen: set[bytes] = set()
            while members:
                fields = sorted({member.rpartition(b"\0")[2] for member in members} - seen)
                seen.update(fields)
                texts = client.hmget(verdicts_key, fields) if fields else []
                # The index keeps the terms of a verdict that was since replaced.
                yield from filter(query.matches, map(orjson.loads, filter(None, texts)))
                if len(members) < PAGE:
                    break
                members = client.zrangebylex(index_key, b"(" + members[-1], high, 0, PAGE)

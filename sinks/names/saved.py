"""The book in Redis, so that a sink that restarts still knows the pods that have gone."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import msgspec

from dropvote.redis.store import Client
from sinks.names.leases import PODS, Lease
from sinks.names.spelling import is_named, readings
from sinks.records import Json

LEASES = "sink:names"  # a field for each object: NAMESPACE/WORKLOAD/NAME/UID
WATCHED = "sink:names:watched"
PAGE = 1_000

_decode = msgspec.json.Decoder(list[Lease]).decode


class Watched(NamedTuple):
    """The latest unbroken time for which the book has every lease."""

    since: float
    until: float


def field_of(lease: Lease) -> str:
    return f"{lease.namespace}/{lease.workload or ''}/{lease.name}/{lease.uid}"


def write(
    client: Client, objects: Mapping[str, list[Lease]], watched: Watched, retention: int
) -> None:
    """Store objects by their fields. One with no leases is deleted."""
    key, entries = client.key(LEASES), iter(objects.items())
    while page := list(islice(entries, PAGE)):
        pipe = client.pipeline(transaction=False)
        for field, leases in page:
            pipe.hset(key, field, msgspec.json.encode(leases)) if leases else pipe.hdel(key, field)
        pipe.execute()
    client.expire(key, retention)
    client.set(client.key(WATCHED), msgspec.json.encode(watched), ex=retention)


def read_watched(client: Client) -> Watched | None:
    """Give None if Redis has no book."""
    with suppress(msgspec.DecodeError):
        return msgspec.json.decode(client.get(client.key(WATCHED)) or b"", type=Watched)
    return None


def read(client: Client, pattern: str = "*") -> Iterator[Lease]:
    for _, text in client.hscan_iter(client.key(LEASES), pattern, 5 * PAGE):
        with suppress(msgspec.DecodeError):
            yield from _decode(text)


def name_of(lease: Lease) -> Json:
    if lease.kind == PODS:
        return {"namespace": lease.namespace, "workload": lease.workload, "pod": lease.name}
    return {"namespace": lease.namespace, "services": [lease.name]}


def called(client: Client, text: str) -> Iterator[Lease]:
    """Yield the leases of the pods and Services that a search's text names."""
    for word in {reading.word for reading in readings(text)}:
        if re.fullmatch("[a-z0-9.-]+", word):
            leases = read(client, f"*{word}/*")
            yield from (lease for lease in leases if is_named(name_of(lease), text))


def workloads(client: Client) -> set[str]:
    """Give NAMESPACE/NAME of every workload and Service."""
    fields = (field.decode() for field, _ in client.hscan_iter(client.key(LEASES), count=5 * PAGE))
    parts = (field.split("/") for field in fields)
    return {f"{each[0]}/{each[1] or each[2]}" for each in parts if len(each) == 4}

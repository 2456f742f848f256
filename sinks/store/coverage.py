"""The latest coverage: its summary, and a field for each device with the links out of it."""

import uuid
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import islice

import orjson

from dropvote.coverage import Coverage, LinkCoverage
from dropvote.redis.store import Client
from sinks.records import Json
from sinks.store.hosts import PAGE

SUMMARY, LINKS = "sink:coverage", "sink:coverage:links"


def write(client: Client, coverage: Coverage, measured_at: float, retention: int) -> None:
    """Replace it a page at a time. Readers see the old links or the new, never a part."""
    by_device: dict[str, list[tuple[object, ...]]] = defaultdict(list)
    for each in coverage.links:
        by_device[each.link[0]].append(tuple(each))
    fields = ((device, orjson.dumps(rows)) for device, rows in by_device.items())
    draft = f"{client.key(LINKS)}:{uuid.uuid4().hex}"  # a second sink may be writing too
    while page := dict(islice(fields, PAGE)):
        client.pipeline().hset(draft, mapping=page).expire(draft, retention).execute()
    pipe = client.pipeline()
    if by_device:
        pipe.rename(draft, client.key(LINKS))
    summary = coverage.summary() | {"measured_at": measured_at}
    pipe.set(client.key(SUMMARY), orjson.dumps(summary), ex=retention).execute()


def read_summary(client: Client) -> Json | None:
    text = client.get(client.key(SUMMARY))
    return orjson.loads(text) if text else None


def _links(texts: Iterable[bytes | None]) -> Iterator[LinkCoverage]:
    for text in filter(None, texts):
        for link, state, segments, in_an_epoch, in_an_hour, seen in orjson.loads(text):
            yield LinkCoverage(
                tuple(link), state, segments, in_an_epoch, in_an_hour, seen and tuple(seen)
            )


def all_links(client: Client) -> list[LinkCoverage]:
    return list(_links(dict(client.hscan_iter(client.key(LINKS), count=PAGE)).values()))


def links_from(client: Client, devices: list[str]) -> list[LinkCoverage]:
    return list(_links(client.hmget(client.key(LINKS), devices))) if devices else []


def links_of(client: Client, device: str) -> list[LinkCoverage]:
    """Give the links out of a device and into it."""
    outward = links_from(client, [device])
    theirs = links_from(client, [each.link[1] for each in outward])
    return outward + [each for each in theirs if each.link[1] == device]

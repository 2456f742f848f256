"""What search needs beside verdicts: when each agent reported, its samples, and the devices.

Each is one hash with a field for each name, in lower case, so its size follows the fleet's.
"""

import re
import uuid
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import compress, islice
from typing import NamedTuple

import orjson

from dropvote.redis.store import Client
from dropvote.topology import Topology
from sinks.records import DAY, Json

AGENTS, SAMPLES, DEVICES = "sink:agents", "sink:samples", "sink:devices"
SENDING = "sink:agents:sending"  # apart from AGENTS, where an earlier release reads three fields
RETENTION = "sink:flow-retention"
PAGE = 1_000


class Agent(NamedTuple):
    name: str
    heard: float  # when the sink last read a heartbeat of it
    spans: list[list[int]]  # the start and end of each run of epochs with a heartbeat, in order
    sending: Sequence[list[int]] = ()  # the same, of those in which it did not count 0 segments
    sees_syns: bool = False  # an agent of an earlier release reports no unanswered connection

    def reported(self, epoch: Json) -> bool:
        return _covers(self.spans, epoch)

    def sent(self, epoch: Json) -> bool:
        return _covers(self.sending, epoch)


def joined(spans: Iterable[list[int]]) -> list[list[int]]:
    """Put spans in order, and join those that touch."""
    runs: list[list[int]] = []
    for first, last in sorted(spans):
        if runs and first <= runs[-1][1]:
            runs[-1][1] = max(runs[-1][1], last)
        else:
            runs.append([first, last])
    return runs


def _covers(spans: Iterable[list[int]], epoch: Json) -> bool:
    return any(a <= epoch["epoch_start"] and epoch["epoch_end"] <= b for a, b in spans)


class Device(NamedTuple):
    name: str
    is_host: bool
    addresses: list[str]
    switches: list[str] | None = None  # that it is cabled to; an older sink stored none


def read_agents(client: Client, names: Sequence[str]) -> dict[str, Agent]:
    if not names:
        return {}
    texts, more = (client.hmget(client.key(key), names) for key in (AGENTS, SENDING))
    return {
        name: Agent(*orjson.loads(text), *orjson.loads(rest or b"[]"))
        for name, text, rest in zip(names, texts, more, strict=True)
        if text
    }


def write_agents(pipe: Client, agents: Mapping[str, Agent], retention: int) -> None:
    for key, part in ((AGENTS, slice(3)), (SENDING, slice(3, None))) if agents else ():
        pipe.hset(pipe.key(key), mapping={n: orjson.dumps(a[part]) for n, a in agents.items()})
        pipe.expire(pipe.key(key), retention)


def read_samples(client: Client, names: Sequence[str]) -> dict[str, list[Json]]:
    """Give each host's newest samples: `epoch_start`, `host`, `flow`, `path` and `segments`."""
    texts = client.hmget(client.key(SAMPLES), names) if names else []
    return {n: orjson.loads(zlib.decompress(t)) for n, t in zip(names, texts, strict=True) if t}


def write_samples(pipe: Client, samples: Mapping[str, list[Json]], retention: int) -> None:
    if samples:
        packed = {name: zlib.compress(orjson.dumps(own), 1) for name, own in samples.items()}
        pipe.hset(pipe.key(SAMPLES), mapping=packed)
        pipe.expire(pipe.key(SAMPLES), retention)


def forget_agents(client: Client, cursor: int, heard_before: float) -> int:
    """Drop the long silent among one page of agents, and give the next page's cursor."""
    following, page = client.hscan(client.key(AGENTS), cursor, count=PAGE)
    if gone := [n for n, text in page.items() if Agent(*orjson.loads(text)).heard < heard_before]:
        for key in (AGENTS, SENDING, SAMPLES):
            client.hdel(client.key(key), *gone)
    return int(following)


def count_agents(client: Client) -> int:
    return int(client.hlen(client.key(AGENTS)))


def _device_fields(topology: Topology) -> Iterator[tuple[str, bytes]]:
    """A device is under its name, and under each address that it alone has."""
    addresses: dict[str, list[str]] = {name: [] for name in topology.devices}
    for address, owners in topology.owners.items():
        if len(owners) == 1:
            addresses[owners[0]].append(address)
            yield address, orjson.dumps([owners[0], topology.is_host(owners[0]), []])
    for name, own in addresses.items():
        is_host = topology.is_host(name)
        switches = [other for other in topology.neighbours[name] if not topology.is_host(other)]
        yield name.casefold(), orjson.dumps([name, is_host, own if is_host else [], switches])


def write_devices(client: Client, topology: Topology, retention: int) -> None:
    """Replace them a page at a time. Readers see the old ones or the new, never a part."""
    key, fields = client.key(DEVICES), _device_fields(topology)
    draft = f"{key}:{uuid.uuid4().hex}"  # a second sink may be writing too
    while page := dict(islice(fields, PAGE)):
        client.pipeline().hset(draft, mapping=page).expire(draft, retention).execute()
    if topology.devices:
        client.rename(draft, key)


def renew_devices(client: Client, retention: int) -> bool:
    """Keep them from expiring, and say whether Redis still has them."""
    return bool(client.expire(client.key(DEVICES), retention))


def read_devices(client: Client, names: Sequence[str]) -> list[Device]:
    texts = client.hmget(client.key(DEVICES), names) if names else []
    return [Device(*orjson.loads(text)) for text in texts if text]


def first_listed(client: Client, key: str, names: Sequence[str]) -> str | None:
    """Give the first of `names` that is a field of AGENTS or DEVICES."""
    return next(compress(names, client.hmget(client.key(key), names)), None)


def names_in(client: Client, key: str, start: str = "") -> Iterable[str]:
    """Yield the fields of AGENTS or DEVICES that begin with `start`."""
    pattern = re.sub(r"([*?\[\]\\])", r"\\\1", start) + "*"
    return (field.decode() for field, _ in client.hscan_iter(client.key(key), pattern, 5 * PAGE))


def write_retention(client: Client, seconds: int) -> None:
    client.set(client.key(RETENTION), seconds, ex=seconds)


def read_retention(client: Client) -> int:
    """Give the sink's --flow-retention, which tells flows that expired from flows that are lost."""
    return int(client.get(client.key(RETENTION)) or DAY)

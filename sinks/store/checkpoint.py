"""The incidents in Redis, and all else that the sink needs to go on after a restart."""

from collections.abc import Iterable
from typing import NamedTuple

import orjson

from dropvote.errors import UserError
from dropvote.incidents import Incident
from dropvote.incidents.reading import LISTED_KINDS
from dropvote.redis.store import Client
from sinks.records import Json
from sinks.status.freshness import Vitals

VERSION = 3
READABLE = (1, 2, 3)
CHECKPOINT_KEY = "sink:checkpoint"
INCIDENTS_KEY = "incidents"  # of links and switches
ALL_INCIDENTS_KEY = "incidents:all"
VITALS_KEY = "sink:vitals"


class Checkpoint(NamedTuple):
    positions: dict[str, str]  # in Kafka
    ranking: Json | None
    published: float | None
    latency_ranking: Json | None
    tracker: Json
    unannounced: list[Json]


def save(
    client: Client, checkpoint: Checkpoint, incidents: Iterable[Incident], vitals: Vitals
) -> None:
    every = [incident.to_json() for incident in incidents]
    listed = [incident for incident in every if incident["kind"] in LISTED_KINDS]
    client.mset(
        {
            client.key(CHECKPOINT_KEY): orjson.dumps({"v": VERSION, **checkpoint._asdict()}),
            client.key(INCIDENTS_KEY): orjson.dumps(listed),
            client.key(ALL_INCIDENTS_KEY): orjson.dumps(every),
            client.key(VITALS_KEY): orjson.dumps({"v": 1, "all_kinds": True, **vitals._asdict()}),
        }
    )


def load(client: Client) -> Checkpoint | None:
    """Raises UserError on a checkpoint that this release cannot read."""
    text = client.get(client.key(CHECKPOINT_KEY))
    if text is None:
        return None
    try:
        data = orjson.loads(text)
        if data["v"] in READABLE:
            return Checkpoint(*(data[name] for name in Checkpoint._fields))
    except (ValueError, TypeError, KeyError):
        pass
    raise UserError(
        f"The Redis key {client.key(CHECKPOINT_KEY)} is damaged, or a later release wrote it. "
        "Delete it, and the sink will work the incidents out again from Kafka."
    )


def read_incidents(client: Client) -> list[Json]:
    """Give those of every kind, with today's fields, whichever release of the sink wrote them."""
    vitals, every = client.mget(client.key(VITALS_KEY), client.key(ALL_INCIDENTS_KEY))
    # A sink of an earlier release leaves the longer list as it found it.
    if every and orjson.loads(vitals or b"{}").get("all_kinds"):
        return list(orjson.loads(every))
    listed = orjson.loads(client.get(client.key(INCIDENTS_KEY)) or b"[]")
    return [Incident.from_json(incident).to_json() for incident in listed]


def read_vitals(client: Client) -> Vitals:
    data = orjson.loads(client.get(client.key(VITALS_KEY)) or b"{}")
    return Vitals(**{name: data[name] for name in Vitals._fields if name in data})

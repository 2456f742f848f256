"""The incidents in Redis, and all else that the sink needs to go on after a restart."""

from collections.abc import Iterable
from typing import NamedTuple

import orjson

from dropvote.errors import UserError
from sinks.incidents import Incident
from sinks.ingest.follower import Positions
from sinks.records import Json
from sinks.status.freshness import Vitals
from sinks.store.connection import Client

VERSION = 2
READABLE = (1, 2)  # version 2 only adds fields
CHECKPOINT_KEY = "dropvote:sink:checkpoint"
INCIDENTS_KEY = "dropvote:incidents"
VITALS_KEY = "dropvote:sink:vitals"


class Checkpoint(NamedTuple):
    positions: Positions
    ranking: Json | None
    published: float | None
    latency_ranking: Json | None
    tracker: Json
    unannounced: list[Json]


def save(
    client: Client, checkpoint: Checkpoint, incidents: Iterable[Incident], vitals: Vitals
) -> None:
    client.mset(
        {
            CHECKPOINT_KEY: orjson.dumps({"v": VERSION, **checkpoint._asdict()}),
            INCIDENTS_KEY: orjson.dumps([incident.to_json() for incident in incidents]),
            VITALS_KEY: orjson.dumps({"v": 1, **vitals._asdict()}),
        }
    )


def load(client: Client) -> Checkpoint | None:
    """Raises UserError on a checkpoint that this release cannot read."""
    text = client.get(CHECKPOINT_KEY)
    if text is None:
        return None
    try:
        data = orjson.loads(text)
        if data["v"] in READABLE:
            return Checkpoint(*(data[name] for name in Checkpoint._fields))
    except (ValueError, TypeError, KeyError):
        pass
    raise UserError(
        f"The Redis key {CHECKPOINT_KEY} is damaged, or a later release wrote it. "
        "Delete it, and the sink will work the incidents out again from Kafka."
    )


def read_incidents(client: Client) -> list[Json]:
    return list(orjson.loads(client.get(INCIDENTS_KEY) or b"[]"))


def read_vitals(client: Client) -> Vitals:
    data = orjson.loads(client.get(VITALS_KEY) or b"{}")
    return Vitals(**{name: data[name] for name in Vitals._fields if name in data})

"""Rankings in Redis: the latest, and a history that expires."""

from collections.abc import Iterable
from typing import NamedTuple

import orjson

from sinks.records import BadRecord, Json, parse_ranking, reporting_hosts
from sinks.status.suspects import suspects_in
from sinks.store.connection import Client


class RankingHistory(NamedTuple):
    """The keys of one kind of ranking."""

    prefix: str

    @property
    def latest_key(self) -> str:
        return f"{self.prefix}:latest"

    @property
    def epochs_key(self) -> str:
        return f"{self.prefix}:epochs"

    def add(self, pipe: Client, ranking: Json, retention: int) -> None:
        """Queue one epoch's commands. Twice does no harm."""
        start = ranking["epoch_start"]
        pipe.set(f"{self.prefix}:{start}", orjson.dumps(ranking), ex=retention)
        pipe.zremrangebyscore(self.epochs_key, start, start)
        pipe.zadd(self.epochs_key, {orjson.dumps(_summary(ranking)): start})
        pipe.expire(self.epochs_key, retention)

    def set_latest(self, pipe: Client, ranking: Json, retention: int) -> None:
        """Queue the change, and unlist the epochs that lie more than `retention` behind it."""
        pipe.set(self.latest_key, orjson.dumps(ranking))
        pipe.zremrangebyscore(self.epochs_key, "-inf", ranking["epoch_start"] - retention)

    def read(self, client: Client, epoch_start: int | None = None) -> Json | None:
        """Give one epoch's ranking, or the latest. A value that is no ranking counts as none."""
        key = self.latest_key if epoch_start is None else f"{self.prefix}:{epoch_start}"
        try:
            return parse_ranking(client.get(key) or b"")
        except BadRecord:
            return None

    def summaries(self, client: Client, since: float, until: float, limit: int = -1) -> list[Json]:
        """Give the epochs that start from `since` to `until`, the newest first."""
        found: Iterable[bytes] = client.zrevrangebyscore(self.epochs_key, until, since, 0, limit)
        return [orjson.loads(member) for member in found]


def _summary(ranking: Json) -> Json:
    return {
        "epoch_start": ranking["epoch_start"],
        "epoch_end": ranking["epoch_end"],
        "flows": ranking.get("flows") or 0,
        "hosts": reporting_hosts(ranking),
        "blamed": len(suspects_in(ranking)),
    }


DROPS = RankingHistory("dropvote:ranking")
LATENCY = RankingHistory("dropvote:latency-ranking")

"""Rankings in Redis: the latest, and a history that expires."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import orjson

from dropvote.completeness import reporting_hosts
from dropvote.incidents.reading import blamed_in
from dropvote.redis.store import Client
from sinks.records import BadRecord, Json, parse_ranking


class RankingHistory(NamedTuple):
    """The keys of one kind of ranking."""

    prefix: str

    def _key(self, client: Client, name: object) -> str:
        return str(client.key(f"{self.prefix}:{name}"))

    def add(self, pipe: Client, ranking: Json, retention: int) -> None:
        """Queue one epoch's commands. Twice does no harm."""
        start, epochs = ranking["epoch_start"], self._key(pipe, "epochs")
        pipe.set(self._key(pipe, start), orjson.dumps(ranking), ex=retention)
        pipe.zremrangebyscore(epochs, start, start)
        pipe.zadd(epochs, {orjson.dumps(summary_of(ranking)): start})
        pipe.expire(epochs, retention)

    def set_latest(self, pipe: Client, ranking: Json, retention: int) -> None:
        """Queue the change, and unlist the epochs that lie more than `retention` behind it."""
        pipe.set(self._key(pipe, "latest"), orjson.dumps(ranking))
        pipe.zremrangebyscore(self._key(pipe, "epochs"), "-inf", ranking["epoch_start"] - retention)

    def forget_after(self, client: Client, pipe: Client, now: float) -> Json | None:
        """Queue the removal of the epochs that start after `now`, and give the newest other."""
        future = [epoch["epoch_start"] for epoch in self.summaries(client, now, math.inf)]
        pipe.delete(*(self._key(pipe, name) for name in ("latest", *future)))
        pipe.zremrangebyscore(self._key(pipe, "epochs"), now, "+inf")
        past = self.summaries(client, 0, now, limit=1)
        return self.read(client, past[0]["epoch_start"]) if past else None

    def read(self, client: Client, epoch_start: int | None = None) -> Json | None:
        """Give one epoch's ranking, or the latest. A value that is no ranking counts as none."""
        key = self._key(client, "latest" if epoch_start is None else epoch_start)
        try:
            return parse_ranking(client.get(key) or b"")
        except BadRecord:
            return None

    def summaries(self, client: Client, since: float, until: float, limit: int = -1) -> list[Json]:
        """Give the epochs that start from `since` to `until`, the newest first."""
        epochs = self._key(client, "epochs")
        found: Iterable[bytes] = client.zrevrangebyscore(epochs, until, since, 0, limit)
        return [orjson.loads(member) for member in found]


def summary_of(ranking: Json) -> Json:
    completeness = ranking.get("completeness") or {}
    gaps = {  # which keep a search from clearing a host
        "left_out": any(
            map(completeness.get, ("late_events", "refused_events", "expired_records"))
        ),
        **{name: completeness.get(name) for name in ("skewed_hosts", "paths_unusable")},
    }
    return {
        "epoch_start": ranking["epoch_start"],
        "epoch_end": ranking["epoch_end"],
        "flows": ranking.get("flows") or 0,
        "hosts": reporting_hosts(ranking),
        "blamed": len(blamed_in(ranking)),
        **{name: gap for name, gap in gaps.items() if gap},
    }


DROPS = RankingHistory("ranking")
LATENCY = RankingHistory("latency-ranking")

"""Whether the latest ranking still speaks for the fabric. Every display asks here."""

from typing import NamedTuple

from sinks.records import Json


class Vitals(NamedTuple):
    """What a ranking cannot say of itself."""

    published: float | None = None  # when the latest one was
    expected_hosts: int = 0


class Freshness(NamedTuple):
    age_seconds: float | None  # None with no ranking
    stale: bool


def freshness(
    ranking: Json | None, published: float | None, now: float, stale_after: float | None = None
) -> Freshness:
    """By default a ranking is stale after three epochs, or one and 20 s if that is longer."""
    if ranking is None:
        return Freshness(None, True)
    length = ranking["epoch_end"] - ranking["epoch_start"]
    # By its end alone, an epoch dated in the future would stay fresh after the pipeline died.
    age = max(0.0, now - min(ranking["epoch_end"], published or now))
    return Freshness(round(age, 3), age > (stale_after or max(3 * length, length + 20)))


def latency_beside(ranking: Json | None, latency: Json | None) -> Json | None:
    """Give the latency ranking unless it is over: an epoch with no slow flow publishes none.

    One epoch behind is still current, since the two rankings of an epoch arrive in any order.
    """
    if ranking and latency and latency["epoch_end"] < ranking["epoch_start"]:
        return None
    return latency

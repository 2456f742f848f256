"""Whether the latest ranking still speaks for the fabric. Every display asks here."""

from typing import NamedTuple

from sinks.records import Json

SILENT_SHARE = 0.05  # as in the rule DropvoteAgentsSilent


class Freshness(NamedTuple):
    age_seconds: float | None  # since the epoch's end; None with no ranking
    stale: bool


def freshness(ranking: Json | None, now: float, stale_after: float | None = None) -> Freshness:
    """By default a ranking is stale after three epochs, or one and 20 s if that is longer."""
    if ranking is None:
        return Freshness(None, True)
    length = ranking["epoch_end"] - ranking["epoch_start"]
    limit = stale_after or max(3 * length, length + 20)
    age = now - ranking["epoch_end"]
    # An epoch that ends in the future would pass for fresh long after the pipeline had died.
    return Freshness(round(max(age, 0), 3), abs(age) > limit)


def latency_beside(ranking: Json | None, latency: Json | None) -> Json | None:
    """Give the latency ranking unless it is over: an epoch with no slow flow publishes none.

    One epoch behind is still current, since the two rankings of an epoch arrive in any order.
    """
    if ranking and latency and latency["epoch_end"] < ranking["epoch_start"]:
        return None
    return latency

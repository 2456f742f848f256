"""The answer to "was it the network?", for `dropvote explain` and the API alike."""

import math
from collections import Counter
from itertools import islice

from dropvote.errors import UserError
from sinks.query import Query
from sinks.records import DAY, Json
from sinks.store import flows
from sinks.store.connection import Client
from sinks.store.rankings import DROPS
from sinks.times import format_time

DEFAULT_LIMIT = 100
MAX_LIMIT = 10_000


def explain(
    client: Client, query: Query, since: float | None, until: float | None, limit: int
) -> Json:
    """Find the flows of the epochs that overlap a range, the newest first. Raises UserError.

    It also says how much of the range was watched, since no flows in a gap prove nothing.
    """
    low, high = since or 0, math.inf if until is None else until
    if low > high:
        raise UserError(f"The range starts at {format_time(low)}, which is after its end.")
    ranked = [e for e in DROPS.summaries(client, low - DAY, high) if e["epoch_end"] > low]
    first_start = min(low, ranked[-1]["epoch_start"]) if ranked else low
    stored = flows.stored_epochs(client, first_start, high)
    found = list(islice(flows.search(client, query, stored), limit + 1))
    verdicts = sorted(found[:limit], key=_order)
    with_verdicts = set(stored)
    searched = [e for e in ranked if not e["flows"] or e["epoch_start"] in with_verdicts]
    return {
        "v": 1,
        "type": "explanation",
        "since": since,
        "until": until,
        "searched": {
            "epochs": len(searched),
            "seconds": sum(e["epoch_end"] - e["epoch_start"] for e in searched),
            "start": searched[-1]["epoch_start"] if searched else None,
            "end": searched[0]["epoch_end"] if searched else None,
        },
        "causes": dict(Counter(map(cause_of, verdicts)).most_common()),
        "truncated": len(found) > limit,
        "flows": verdicts,
    }


def _order(verdict: Json) -> tuple[object, ...]:
    flow = verdict["flow"]
    retransmissions = verdict.get("retransmissions") or 0
    return (-verdict["epoch_start"], -retransmissions, verdict["host"], flow["dst"], flow["sport"])


def cause_of(verdict: Json) -> str:
    """Say in a few words where a flow's packets were dropped."""
    links = verdict.get("candidates") or [verdict.get("link")]
    if verdict.get("noise"):
        return "noise"
    if verdict.get("switch"):
        return f"switch {verdict['switch']}"
    if links == [None]:
        return "no path"
    return " or ".join(f"{link['from']} -> {link['to']}" for link in links)

"""The answer to "was it the network?", for `dropvote explain` and the API alike."""

import math
import time
from collections import Counter
from itertools import islice

from dropvote.errors import UserError
from sinks.records import DAY, Json
from sinks.search.query import Query
from sinks.status.condition import counted
from sinks.status.freshness import freshness
from sinks.store import flows
from sinks.store.connection import Client
from sinks.store.rankings import DROPS
from sinks.times import format_duration, format_time

DEFAULT_LIMIT = 100
MAX_LIMIT = 10_000
NOISE, NO_PATH = "noise", "no path"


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
    verdicts = [{**v, "cause": _cause(v)} for v in sorted(found[:limit], key=_order)]
    with_verdicts = set(stored)
    searched = [e for e in ranked if not e["flows"] or e["epoch_start"] in with_verdicts]
    truncated = len(found) > limit
    return {
        "v": 1,
        "type": "explanation",
        "summary": f"{_findings(verdicts, truncated)} {_coverage(searched, since, until)}",
        "since": since,
        "until": until,
        "searched": {
            "epochs": len(searched),
            "start": searched[-1]["epoch_start"] if searched else None,
            "end": searched[0]["epoch_end"] if searched else None,
        },
        "causes": dict(Counter(verdict["cause"] for verdict in verdicts).most_common()),
        "truncated": truncated,
        "flows": verdicts,
    }


def _findings(verdicts: list[Json], truncated: bool) -> str:
    if not verdicts:
        return "No retransmitting flow matches."
    found = counted(len(verdicts), "retransmitting flow")
    at_fault = sum(verdict["cause"] not in (NOISE, NO_PATH) for verdict in verdicts)
    return f"{'The newest ' * truncated}{found}, {at_fault or 'none'} put down to a fault."


def _coverage(searched: list[Json], since: float | None, until: float | None) -> str:
    if not searched:
        return "No epoch of that time is stored, so this says nothing about the network."
    start, end = searched[-1]["epoch_start"], searched[0]["epoch_end"]
    text = (
        f"Searched {counted(len(searched), 'epoch')}, {format_time(start)} to {format_time(end)}."
    )
    now = time.time()
    unwatched = end - start - sum(e["epoch_end"] - e["epoch_start"] for e in searched)
    unwatched += max(0, start - (start if since is None else since))
    # The epoch under way is no gap, unless the pipeline should have ranked it long ago.
    if freshness(searched[0], None, now).stale:
        unwatched += max(0, min(now, now if until is None else until) - end)
    if unwatched >= 1:
        text += f" There is no data for {format_duration(unwatched)} of the time asked for."
    return text


def _order(verdict: Json) -> tuple[object, ...]:
    flow = verdict["flow"]
    retransmissions = verdict.get("retransmissions") or 0
    return (-verdict["epoch_start"], -retransmissions, verdict["host"], flow["dst"], flow["sport"])


def _cause(verdict: Json) -> str:
    """Say in a few words where a flow's packets were dropped."""
    links = verdict.get("candidates") or [verdict.get("link")]
    if verdict.get("noise"):
        return NOISE
    if verdict.get("switch"):
        return f"switch {verdict['switch']}"
    if links == [None]:
        return NO_PATH
    return " or ".join(f"{link['from']} -> {link['to']}" for link in links)

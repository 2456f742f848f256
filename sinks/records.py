"""Rankings and verdicts as they come off Kafka, checked before anything relies on them."""

import math
import time
from dataclasses import dataclass
from typing import Any

import orjson

from dropvote.limits import MAX_TIMESTAMP

Json = dict[str, Any]

DAY = 86_400
DEFAULT_MAX_SKEW = 300.0  # as in the stream


class BadRecord(ValueError):
    """A record that is not what its topic should hold. The message is the reason."""


@dataclass(frozen=True)
class _Optional:
    shape: Any


# A shape is a type, [the shape of each item], {field: shape}, or {str: the shape of each value}.
# They list only what the sinks read: other fields pass through untouched.
_NUMBER = _Optional(float)
_TEXT = _Optional(str)
_LINK = {"from": str, "to": str}
_BLAME = {
    "flows": _NUMBER,
    "retransmissions": _NUMBER,
    "drop_rate": _NUMBER,
    "drop_rate_interval": _Optional([float]),
    "evidence": _NUMBER,
    "reason": _TEXT,
    "epochs": _NUMBER,
    "lost_per_second": _NUMBER,
    "segments": _NUMBER,
    "peer_segments": _NUMBER,
    "rtt": _NUMBER,
    "services": _Optional({str: float}),
}
_PORTS = {"from_port": _TEXT, "to_port": _TEXT}
_BLAMED_LINKS = [{**_LINK, **_PORTS, **_BLAME, "candidates": _Optional([_LINK])}]
_RECOVERY = {"from": _TEXT, "to": _TEXT, "name": _TEXT, "repaired": bool, "clean_segments": float}
_RANKING = {
    "epoch_start": float,
    "epoch_end": float,
    "flows": _NUMBER,
    "total_votes": _NUMBER,
    "background_drop_rate": _NUMBER,
    "links": [{**_LINK, "votes": float, "adjusted_votes": _NUMBER, "flows": _NUMBER}],
    "algorithm1": _Optional([_LINK]),
    "switches": _Optional([{"name": str, "votes": float}]),
    "blamed": _BLAMED_LINKS,
    "congested": _Optional(_BLAMED_LINKS),
    "recovering": _Optional([_RECOVERY]),
    "blamed_switches": _Optional([{"name": str, **_BLAME}]),
    "completeness": _Optional(
        {
            "hosts": _NUMBER,
            "heartbeat_hosts": _NUMBER,
            "flows_without_path": _NUMBER,
            "partial_paths": _NUMBER,
            "samples": _NUMBER,
            "empty_paths": _NUMBER,
            "unfit_paths": _NUMBER,
            "paths_unusable": _Optional(bool),
            "skewed_events": _NUMBER,
            "expired_records": _NUMBER,
            "late_events": _NUMBER,
            "rejected_events": _NUMBER,
            "refused_events": _NUMBER,
            "skewed_hosts": _Optional([str]),
        }
    ),
}
_VERDICT = {
    "epoch_start": float,
    "host": str,
    "flow": {"src": str, "sport": int, "dst": str, "dport": int},
    "link": _Optional(_LINK),
    "candidates": _Optional([_LINK]),
    "path": _Optional([_TEXT]),
    "retransmissions": _NUMBER,
    "reason": _TEXT,
    "service": _TEXT,
    "switch": _TEXT,
    "wire_dst": _TEXT,
}
_KINDS = {
    bool: "true or false",
    str: "text",
    int: "a whole number",
    float: "a number",
    list: "a list",
    dict: "an object",
}


def _check(value: Any, shape: Any, field: str) -> None:
    if isinstance(shape, _Optional):
        if value is None:
            return
        shape = shape.shape
    kind: Any = shape if isinstance(shape, type) else type(shape)
    if type(value) is not kind and not (kind is float and type(value) is int):
        raise BadRecord(f'"{field}" must be {_KINDS[kind]}')
    if kind is float and abs(value) >= 2**63:
        raise BadRecord(f'"{field}" is too large')
    if kind is list:
        for item in value:
            _check(item, shape[0], field)
    elif kind is dict:
        for name, inner in (dict.fromkeys(value, shape[str]) if str in shape else shape).items():
            _check(value.get(name), inner, name)


def _parse(value: bytes, shape: Json) -> Json:
    try:
        data = orjson.loads(value)
        orjson.dumps([[[data]]])  # orjson reads deeper nesting than it will write
    except (orjson.JSONDecodeError, orjson.JSONEncodeError) as error:
        raise BadRecord(f"not JSON: {error}") from None
    if not isinstance(data, dict) or data.get("v") != 1:
        raise BadRecord('not an object with "v": 1, the format that this release reads')
    _check(data, shape, "record")
    if not 0 <= data["epoch_start"] < MAX_TIMESTAMP:
        raise BadRecord('"epoch_start" must be Unix time in seconds')
    data["epoch_start"] = int(data["epoch_start"])
    return data


def parse_ranking(value: bytes) -> Json:
    """Read a ranking of drops or of latency. Raises BadRecord."""
    ranking = _parse(value, _RANKING)
    if not 0 < ranking["epoch_end"] - ranking["epoch_start"] <= DAY:
        raise BadRecord('"epoch_end" must come after "epoch_start", by a day at most')
    return ranking


def parse_verdict(value: bytes) -> Json:
    """Raises BadRecord."""
    return _parse(value, _VERDICT)


def is_from_the_future(result: Json, max_skew: float, published: float = math.inf) -> bool:
    """Whether its epoch starts beyond now plus the skew, or did when it was published."""
    return bool(result["epoch_start"] > min(published, time.time()) + max_skew)


def supersedes(ranking: Json, latest: Json | None) -> bool:
    """A newer epoch does, and so does the same epoch published again."""
    return latest is None or bool(ranking["epoch_start"] >= latest["epoch_start"])


def tracing_fails(ranking: Json) -> bool:
    """Whether so many paths are missing, empty or unfit that a fault may go unblamed."""
    flows, completeness = ranking.get("flows") or 0, ranking.get("completeness") or {}
    untraced = completeness.get("flows_without_path") or 0
    return bool(completeness.get("paths_unusable")) or (flows >= 20 and untraced > 0.95 * flows)


def reporting_hosts(ranking: Json) -> int:
    """Count the agents that showed they were alive. Only a heartbeat does so on a quiet fabric."""
    completeness = ranking.get("completeness") or {}
    return int(completeness.get("heartbeat_hosts", completeness.get("hosts")) or 0)

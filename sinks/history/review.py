"""The review of a period: what failed, how often, for how long, and whom it hurt."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from statistics import median

from dropvote.errors import UserError
from dropvote.incidents.causes import cause_named
from dropvote.incidents.incident import OPEN, REPAIRED
from dropvote.times import format_duration, format_time
from sinks.history.reader import Reading
from sinks.history.tables import DEVICE, EPOCHS, FAULTS, HARM, INCIDENTS, SERVICE, WORKLOAD
from sinks.records import DAY, Json
from sinks.status.condition import counted

DEFAULT_TOP, MAX_TOP = 20, 10_000
MAX_BARS = 96
_STEPS = (60, 300, 900, 3_600, 3 * 3_600, 6 * 3_600, DAY, 7 * DAY, 30 * DAY, 365 * DAY)
_REPAIR_BINS = {
    300: "up to 5 min",
    900: "5 to 15 min",
    3_600: "15 to 60 min",
    4 * 3_600: "1 to 4 h",
    DAY: "4 to 24 h",
    math.inf: "over a day",
}

# A link's ends may come in either order, and a switch stands for its links too.
_AT_THE_PLACE = """(len($devices::VARCHAR[]) = 0 OR len(list_filter(members, lambda member:
    list_has_all(string_split(lower(member), ' -> '), $devices))) > 0)"""
_IN_THE_RANGE = "epoch_start >= $since AND epoch_start < $until"
_FAULTS = f"""
SELECT place, kind, cause, tier, epoch_start // $step * $step AS bar,
    sum(epoch_end - epoch_start) AS seconds, sum(flows) AS flows,
    sum(retransmissions) AS retransmissions, max(drop_rate) AS worst_drop_rate,
    max(epoch_end) AS last_seen
FROM read_parquet($files) WHERE {_IN_THE_RANGE} AND {_AT_THE_PLACE} GROUP BY ALL
"""
_WATCHED = f"""
SELECT epoch_start // $step * $step AS bar, min(epoch_start) AS first,
    sum((summary->>'epoch_end')::DOUBLE - epoch_start) AS seconds
FROM read_parquet($files) WHERE {_IN_THE_RANGE} GROUP BY ALL
"""
_INCIDENTS = f"""
SELECT * EXCLUDE (incident, members, joined) FROM read_parquet($files)
WHERE (status = 'open' OR last_blamed > $since) AND start < $until
    AND status != 'withdrawn' AND joined IS NULL AND {_AT_THE_PLACE}
ORDER BY start DESC, id
"""
_HARM = """
SELECT kind, name, sum(flows) AS flows, sum(retransmissions) AS retransmissions,
    sum(stalled) AS stalled
FROM read_parquet($files) WHERE last >= $since AND first < $until GROUP BY ALL
"""


def devices_in(place: str) -> list[str]:
    """Read a device, or a link's two ends as a title or a person writes them. Raises UserError."""
    tidy = re.sub(r" \([^()]*\)", "", place.encode(errors="replace").decode())
    devices = [name.strip() for name in re.split("<->|->|[→↔]", tidy.partition(" or ")[0])]
    if len(devices) == 1 and devices[0] != "the fabric":
        devices = devices[0].split()
    if len(devices) > 2 or not all(devices):
        raise UserError("Give a switch, a host, or the two ends of a link.")
    return devices


def review(
    reading: Reading,
    since: float,
    until: float,
    devices: Sequence[str] = (),
    top: int = DEFAULT_TOP,
) -> Json:
    """Review the epochs that start in a range. Raises UserError.

    With `devices`, a switch or a link's two ends, it is of that place alone.
    """
    if since >= until:
        raise UserError(f"The period starts at {format_time(since)}, which is not before its end.")
    period = {"since": since, "until": until}
    place = {"devices": [device.lower() for device in devices]}
    # A young history gets bars that fit what it has, and not the whole period.
    days = reading.select(EPOCHS, since, until, _WATCHED, step=DAY, **period)
    first = min((day["first"] for day in days), default=since)
    step = next((step for step in _STEPS if until - first <= step * MAX_BARS), _STEPS[-1])
    watched = reading.select(EPOCHS, since, until, _WATCHED, step=step, **period)
    faults = reading.select(FAULTS, since, until, _FAULTS, step=step, **period, **place)
    incidents = reading.select(INCIDENTS, 0, until + DAY, _INCIDENTS, **period, **place)
    harm = [] if devices else reading.select(HARM, since, until, _HARM, **period)
    harm = _totals(harm, ("kind", "name"), ("flows", "retransmissions", "stalled"))
    seconds = sum(bar["seconds"] or 0 for bar in watched)
    unknown = [
        f'No flow of this period names "{device}". Check its spelling.'
        for device in (devices if watched and not (faults or incidents) else ())
        for labels in [reading.labels(since, until, [DEVICE], device.casefold())]
        if device.casefold() not in map(str.casefold, labels)
    ]
    totals = {
        "incidents": len(incidents),
        "critical": sum(incident["severity"] == "critical" for incident in incidents),
        "open": sum(incident["status"] == OPEN for incident in incidents),
        "flows": sum(row["flows"] or 0 for row in faults if row["cause"] != "congestion"),
    }
    return {
        "v": 1,
        "type": "report",
        **period,
        "place": list(devices),
        "watched_seconds": seconds,
        "notes": [*_gap(seconds, until - since, first), *unknown, *reading.doubts()],
        "summary": _summary(devices, since, until, totals),
        "totals": totals,
        "labels": {row["cause"]: cause_named(row["cause"]).label for row in (*faults, *incidents)},
        "step": step,
        "timeline": _timeline(watched, faults, range(int(first // step * step), int(until), step)),
        "worst_links": _worst(faults, incidents, links=True)[:top],
        "worst_others": _worst(faults, incidents, links=False)[:top],
        "repeat_offenders": _repeat_offenders(incidents)[:top],
        "time_to_repair": _time_to_repair(incidents),
        "workloads": [_without(row, "kind") for row in harm if row["kind"] == WORKLOAD][:top],
        "services": [_without(row, "kind") for row in harm if row["kind"] == SERVICE][:top],
        "causes": _by_cause_and_tier(faults),
        "incidents": incidents[:top],
    }


def _summary(devices: Sequence[str], since: float, until: float, totals: Json) -> str:
    place = " <-> ".join(devices) or "The fabric"
    period = f"{place}, from {format_time(since)} to {format_time(until)}"
    if not any(totals.values()):
        return f"{period}: no fault is on record."
    return (
        f"{period}: {counted(totals['incidents'], 'incident')} ({totals['critical']:,} critical, "
        f"{totals['open']:,} still open), and {counted(totals['flows'], 'flow')} hit."
    )


def _gap(watched: float, length: float, first: float) -> list[str]:
    if not watched:
        return ["The history has no epoch of this period, so this says nothing about the network."]
    if length - watched < 300:  # the newest epochs are always on their way
        return []
    if watched > length / 2:
        return [f"There is no data for {format_duration(length - watched)} of this period."]
    return [
        f"The history has {format_duration(watched)} of these {format_duration(length)}, "
        f"from {format_time(first)} on."
    ]


def _without(row: Json, unwanted: str) -> Json:
    return {name: value for name, value in row.items() if name != unwanted}


def _groups(rows: list[Json], key: Sequence[str]) -> list[list[Json]]:
    groups = defaultdict(list)
    for row in rows:
        groups[tuple(row[name] for name in key)].append(row)
    return [groups[each] for each in sorted(groups, key=str)]


def _sums(group: list[Json], key: Sequence[str], summed: Sequence[str]) -> Json:
    totals = {name: sum(row[name] or 0 for row in group) for name in summed}
    return {name: group[0][name] for name in key} | totals


def _most_flows_first(rows: list[Json]) -> list[Json]:
    return sorted(rows, key=lambda row: -row["flows"])


def _totals(rows: list[Json], key: Sequence[str], summed: Sequence[str]) -> list[Json]:
    return _most_flows_first([_sums(group, key, summed) for group in _groups(rows, key)])


def _worst_rate(rows: list[Json]) -> float | None:
    return max(filter(None, (row["worst_drop_rate"] for row in rows)), default=None)


def _timeline(watched: list[Json], faults: list[Json], starts: range) -> list[Json]:
    seconds: Counter[int] = Counter()
    for bar in watched:
        seconds[bar["bar"]] += bar["seconds"] or 0
    by_bar = {group[0]["bar"]: group for group in _groups(faults, ["bar"])}
    return [
        {
            "start": start,
            "watched_seconds": seconds[start],
            "flows": {row["cause"]: row["flows"] for row in _totals(own, ["cause"], ["flows"])},
            "worst_drop_rate": _worst_rate(own),
        }
        for start in (starts if watched else ())
        for own in [by_bar.get(start, [])]
    ]


def _worst(faults: list[Json], incidents: list[Json], links: bool) -> list[Json]:
    """Rank places by the flows that they hit. A full queue is no fault of its link."""
    opened = Counter(incident["place"] for incident in incidents)
    wanted = [f for f in faults if (f["kind"] == "link") == links and f["cause"] != "congestion"]
    return _most_flows_first(
        [
            _sums(group, ("place", "kind", "tier"), ("seconds", "flows", "retransmissions"))
            | {
                "causes": [row["cause"] for row in _totals(group, ["cause"], ["flows"])],
                "worst_drop_rate": _worst_rate(group),
                "incidents": opened[group[0]["place"]],
                "last_seen": max(row["last_seen"] for row in group),
            }
            for group in _groups(wanted, ("place", "kind"))
        ]
    )


def _cable(place: str) -> str:
    """It is the cable that gets replaced, whichever way it last failed."""
    ends = place.replace(" <-> ", " -> ").split(" -> ")
    return " <-> ".join(sorted(ends)) if len(ends) == 2 else place


def _repeat_offenders(incidents: list[Json]) -> list[Json]:
    by_cable = [incident | {"place": _cable(incident["place"])} for incident in incidents]
    repeated = [
        _sums(group, ("place", "kind"), ["flows"])
        | {
            "incidents": len(group),
            "seconds": sum(incident["last_blamed"] - incident["start"] for incident in group),
            "last_start": max(incident["start"] for incident in group),
        }
        for group in _groups(by_cable, ("place", "kind"))
        if len(group) > 1
    ]
    return sorted(repeated, key=lambda row: (-row["incidents"], -row["flows"]))


def _time_to_repair(incidents: list[Json]) -> Json:
    """It runs from the first blame to the last, and only where traffic confirmed the repair."""
    times = sorted(i["last_blamed"] - i["start"] for i in incidents if i["resolution"] == REPAIRED)
    bins = Counter(next(most for most in _REPAIR_BINS if time <= most) for time in times)
    return {
        "repaired": len(times),
        "unconfirmed": sum(incident["status"] != OPEN for incident in incidents) - len(times),
        "median_seconds": median(times) if times else None,
        "p90_seconds": times[math.ceil(0.9 * len(times)) - 1] if times else None,
        "longest_seconds": times[-1] if times else None,
        "histogram": [
            {
                "label": label,
                "up_to_seconds": most if most < math.inf else None,
                "incidents": bins[most],
            }
            for most, label in _REPAIR_BINS.items()
        ],
    }


def _by_cause_and_tier(faults: list[Json]) -> list[Json]:
    key = ("cause", "tier")
    return _most_flows_first(
        [
            _sums(group, key, ("seconds", "flows")) | {"places": len({f["place"] for f in group})}
            for group in _groups(faults, key)
        ]
    )

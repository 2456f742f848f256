"""The sentences of an answer."""

from sinks.records import Json
from sinks.search.causes import CONGESTION, FAULT, NO_PATH, NOISE, SPURIOUS
from sinks.search.matches import Matches
from sinks.status.condition import counted


def findings(found: Matches, clear: bool) -> str:
    reasons = found.reasons
    if not reasons:
        return "Nothing was retransmitted." if clear else "No retransmission of it is stored."
    text = f"{counted(reasons.total(), 'retransmitting flow')}, "
    if reasons[FAULT]:
        worst = found.worst_first()[0]
        alone = worst["flows"] == reasons[FAULT]
        where = worst["cause"] if alone else f"faults ({worst['flows']:,} on {worst['cause']})"
        text += f"{reasons[FAULT]:,} blamed on {where}"
    else:
        text += "none blamed on a fault"
    words = {
        CONGESTION: "lost to congestion",
        NO_PATH: "not traced",
        SPURIOUS: "resent with nothing lost",
        NOISE: "with background loss",
    }
    return ", ".join([text, *(f"{reasons[r]:,} {words[r]}" for r in words if reasons[r])]) + "."


def unknown_name(name: str, nearest: list[str], flows_are_missing: bool) -> str:
    if flows_are_missing:
        text = f'Cannot tell: "{name}" was not found, but not every flow could be searched.'
    else:
        text = f'"{name}" is unknown: dropvote has seen no host, switch or service of that name.'
    return f"{text} Did you mean {' or '.join(nearest)}?" if nearest else text


def incident(related: Json) -> str:
    return f"Incident {related['id']} at {related['title']} is {related['status']}."


def clean_paths(samples: list[Json]) -> str:
    segments = counted(sum(sample["segments"] for sample in samples), "segment")
    return f"{counted(len(samples), 'sampled flow')} sent {segments} with no loss."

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
        worst = next(culprit for culprit in found.worst_first() if culprit["reason"] == FAULT)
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


def culprits(found: Matches) -> list[str]:
    """Say what is wrong at the worst place in the network, and at the worst that is not."""
    worst = {c["network"]: c for c in reversed(found.worst_first()) if "sentence" in c}
    apart = "Apart from the network: " * (len(worst) > 1)
    return [
        apart * (not network) + worst[network]["sentence"]
        for network in (True, False)
        if network in worst
    ]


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

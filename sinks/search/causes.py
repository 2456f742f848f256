"""Why a flow retransmitted, in one word and in a few."""

from sinks.records import Json
from sinks.store.flows import links_of

FAULT, CONGESTION, NO_PATH, SPURIOUS, NOISE = "fault", "congestion", "no path", "spurious", "noise"
REASONS = (FAULT, CONGESTION, NO_PATH, SPURIOUS, NOISE)  # the most telling first


def reason_of(verdict: Json) -> str:
    """Older verdicts have no `reason`, and say only whether they are noise."""
    reason = verdict.get("reason")
    if reason in (SPURIOUS, NOISE):
        return str(reason)
    if reason == CONGESTION and links_of(verdict):
        return CONGESTION
    if verdict.get("noise"):
        return NOISE
    return FAULT if verdict.get("switch") or links_of(verdict) else NO_PATH


def cause_of(verdict: Json) -> str:
    reason = reason_of(verdict)
    if reason not in (FAULT, CONGESTION):
        return reason
    if verdict.get("switch"):
        return f"switch {verdict['switch']}"
    links = " or ".join(f"{link['from']} -> {link['to']}" for link in links_of(verdict))
    return links if reason == FAULT else f"congestion at {links}"

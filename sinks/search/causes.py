"""Why a flow retransmitted, in one word and in a few."""

import msgspec

from dropvote.faults import NETWORK, Fault, Kind, Subject
from dropvote.incidents.causes import cause_named, place_of, sentence_of
from dropvote.incidents.places import with_subjects
from sinks.records import Json
from sinks.store.flows import links_of

FAULT, CONGESTION, NO_PATH, SPURIOUS, NOISE = "fault", "congestion", "no path", "spurious", "noise"
REASONS = (FAULT, CONGESTION, NO_PATH, SPURIOUS, NOISE)  # the most telling first
LIKE_A_STALL = 6  # retransmissions, which back-off fits into the first 30 s of a stall


def reason_of(verdict: Json) -> str:
    """Older verdicts have no `reason`, and say only whether they are noise."""
    reason = verdict.get("reason")
    if reason == CONGESTION and links_of(verdict):
        return CONGESTION
    if verdict.get("subject"):
        return FAULT
    if reason in (SPURIOUS, NOISE):
        return str(reason)
    if verdict.get("noise"):
        return NOISE
    return FAULT if verdict.get("switch") or links_of(verdict) else NO_PATH


def is_troubled(verdict: Json) -> bool:
    """Whether its application felt it, which is never so of background loss.

    Where the agent did not say whether it stalled, many retransmissions may mean that it did.
    """
    if verdict.get("stalled") or verdict.get("syn_retries"):
        return True
    many = (verdict.get("retransmissions") or 0) >= LIKE_A_STALL
    return many and verdict.get("stalled") is None and reason_of(verdict) != SPURIOUS


def is_the_network(verdict: Json) -> bool:
    """Whether what it blames is a link, a switch or the fabric."""
    return (verdict.get("subject") or {"kind": Kind.LINK})["kind"] in NETWORK


def cause_of(verdict: Json) -> str:
    """Name the place that it blames or, with none, give the reason."""
    reason = reason_of(verdict)
    if reason not in (FAULT, CONGESTION):
        return reason
    fault = _fault_of(verdict)
    if fault.subject.kind is not Kind.LINK:
        return place_of(fault)
    links = " or ".join(map(str, fault.subjects))
    return links if reason == FAULT else f"congestion at {links}"


def fault_fields(verdict: Json) -> Json:
    """Give what its fault is. An answer's `cause` was a place before faults had causes."""
    if not (verdict.get("cause") and verdict.get("subject")):
        return {}
    return {
        "fault_cause": verdict["cause"],
        "label": cause_named(verdict["cause"]).label,
        "sentence": sentence_of(_fault_of(verdict)),
    }


def _fault_of(verdict: Json) -> Fault:
    """Give as much of its fault as a verdict of any release tells."""
    subjects = [Subject.link(link["from"], link["to"]) for link in links_of(verdict)]
    if verdict.get("switch"):
        subjects = [Subject(Kind.SWITCH, verdict["switch"])]
    if verdict.get("subject"):
        subject = msgspec.convert(verdict["subject"], Subject)
        if not (subject.links and len(subjects) > 1):
            subjects = [msgspec.structs.replace(subject, source_port=None, target_port=None)]
    return with_subjects(Fault(verdict.get("cause") or "", subjects[0], 1, ""), subjects)

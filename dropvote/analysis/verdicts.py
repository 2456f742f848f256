"""One verdict for each retransmitting flow, as the JSON that is published."""

from collections.abc import Iterator

import numpy as np

from dropvote.analysis.findings import CONGESTION, Cause, Findings
from dropvote.analysis.ranking import MAX_CANDIDATES, VERSION, Json, link_json
from dropvote.arrays import NONE
from dropvote.evidence import Evidence

_REASONS = ("spurious", "noise", "fault", None)


def build_verdicts(evidence: Evidence, findings: Findings) -> Iterator[Json]:
    """Yield verdicts in order of host and flow. They may share their `link` and `candidates`."""
    routes = findings.routes
    walks = routes.walks
    unknown_hops = (hop.address for hop in routes.unknown_hops)
    names = np.array([*routes.fabric.names, *unknown_hops, None], object)
    devices = names[walks.nodes].tolist()
    starts, ends = np.zeros((2, routes.size), np.int64)
    starts[walks.flows], ends[walks.flows] = walks.starts, walks.starts + walks.lengths
    senders = names[np.append(routes.sources, NONE)[findings.link_of]]
    receivers = names[np.append(routes.targets, NONE)[findings.link_of]]
    from_fault = [_fields(fault) for fault in findings.faults]
    from_fault += [fields | {"reverse": True} for fields in from_fault]

    epoch_start, epoch_end = evidence.epoch_start, evidence.epoch_end
    fields = findings.fault_of + findings.reverse * len(findings.faults)
    columns = (starts, ends, senders, receivers, routes.counts, findings.noise, fields)
    spurious = np.zeros(routes.size, bool) if findings.spurious is None else findings.spurious
    reasons = np.select([spurious, findings.noise, findings.link_of != NONE], [0, 1, 2], 3)
    flows = routes.flows[: len(evidence.flows)]
    rows = zip(flows, *(c[: len(flows)].tolist() for c in (*columns, reasons)), strict=True)
    for flow, start, end, sender, receiver, count, noise, fault, reason in rows:
        src, sport, dst, dport = flow.flow
        verdict = {
            "v": VERSION,
            "type": "verdict",
            "epoch_start": epoch_start,
            "epoch_end": epoch_end,
            "host": flow.host,
            "flow": {"src": src, "sport": sport, "dst": dst, "dport": dport},
            "link": sender and {"from": sender, "to": receiver},
            "noise": noise,
            "retransmissions": count,
            "path": devices[start:end] or None,
        }
        if _REASONS[reason]:
            verdict["reason"] = _REASONS[reason]
        if fault != NONE:
            verdict |= from_fault[fault]
        if flow.service:
            verdict["service"] = flow.service
        if flow.destination != dst:
            verdict["wire_dst"] = flow.destination
        if flow.uncertain:
            verdict["uncertain"] = True
        yield verdict


def _fields(fault: Cause) -> Json:
    fields: Json = {"reason": CONGESTION if fault.reason == CONGESTION else "fault"}
    if fault.switch is not None:
        return fields | {"switch": fault.switch}
    links = list(map(link_json, fault.links[:MAX_CANDIDATES]))
    return fields | {"link": links[0]} | ({"candidates": links} if len(links) > 1 else {})

"""One verdict for each retransmitting flow, as the JSON that is published."""

from collections.abc import Iterator

import numpy as np

from dropvote.analysis.findings import CONGESTION, Cause, Findings
from dropvote.analysis.ranking import MAX_CANDIDATES, VERSION, Json, link_json
from dropvote.arrays import NONE, spans
from dropvote.evidence import Evidence

_REASONS = ("spurious", "noise", "fault", None)


def build_verdicts(evidence: Evidence, findings: Findings) -> Iterator[Json]:
    """Yield verdicts in order of host and flow. They may share their `link` and `candidates`."""
    routes, flows = findings.routes, evidence.flows
    walks = routes.walks.some(routes.walks.flows < len(flows))
    link_of = findings.link_of[: len(flows)]
    unknown_hops = (hop.address for hop in routes.unknown_hops)
    names = np.array([*routes.fabric.names, *unknown_hops, None], object)
    devices = names[walks.nodes[spans(walks.starts, walks.lengths)]].tolist()
    starts, ends = np.zeros((2, len(flows)), np.int64)
    ends[walks.flows] = np.cumsum(walks.lengths)
    starts[walks.flows] = ends[walks.flows] - walks.lengths
    senders = names[np.append(routes.sources, NONE)[link_of]]
    receivers = names[np.append(routes.targets, NONE)[link_of]]
    from_fault = [_fields(fault) for fault in findings.faults]
    from_fault += [fields | {"reverse": True} for fields in from_fault]

    epoch_start, epoch_end = evidence.epoch_start, evidence.epoch_end
    fields = findings.fault_of + findings.reverse * len(findings.faults)
    columns = (starts, ends, senders, receivers, routes.counts, findings.noise, fields)
    spurious = np.zeros(routes.size, bool) if findings.spurious is None else findings.spurious
    reasons = np.select([spurious, findings.noise, findings.link_of != NONE], [0, 1, 2], 3)
    labels = map(flows.named, (flows.host, flows.service))
    addresses = map(flows.addressed, (flows.src, flows.dst, flows.destination))
    numbers = (flows.sport, flows.dport, flows.uncertain, *columns, reasons)
    rows = zip(
        zip(*labels, *addresses, strict=True),
        *(column[: len(flows)].tolist() for column in numbers),
        strict=True,
    )
    for named, sport, dport, uncertain, start, end, *judged in rows:
        host, service, src, dst, destination = named
        sender, receiver, count, noise, fault, reason = judged
        verdict = {
            "v": VERSION,
            "type": "verdict",
            "epoch_start": epoch_start,
            "epoch_end": epoch_end,
            "host": host,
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
        if service:
            verdict["service"] = service
        if destination != dst:
            verdict["wire_dst"] = destination
        if uncertain:
            verdict["uncertain"] = True
        yield verdict


def _fields(fault: Cause) -> Json:
    fields: Json = {"reason": CONGESTION if fault.reason == CONGESTION else "fault"}
    if fault.switch is not None:
        return fields | {"switch": fault.switch}
    links = list(map(link_json, fault.links[:MAX_CANDIDATES]))
    return fields | {"link": links[0]} | ({"candidates": links} if len(links) > 1 else {})

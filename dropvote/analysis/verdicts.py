"""One verdict for each retransmitting flow, as the JSON that is published."""

from collections.abc import Iterator

import numpy as np

from dropvote.analysis.arrays import NONE
from dropvote.analysis.findings import Cause, Findings
from dropvote.analysis.paths.routes import Routes
from dropvote.analysis.ranking import MAX_CANDIDATES, VERSION, Json, link_json
from dropvote.evidence import Evidence


def build_verdicts(evidence: Evidence, routes: Routes, findings: Findings) -> Iterator[Json]:
    """Yield verdicts in order of host and flow. They may share their `link` and `candidates`."""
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
    rows = zip(routes.flows, *(column.tolist() for column in columns), strict=True)
    for flow, start, end, sender, receiver, count, noise, fault in rows:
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
    if fault.switch is not None:
        return {"switch": fault.switch}
    links = list(map(link_json, fault.links[:MAX_CANDIDATES]))
    return {"link": links[0], "candidates": links} if len(links) > 1 else {"link": links[0]}

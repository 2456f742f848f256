"""Flows stay stuck after an outage ends, until TCP's backoff lets them try again."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from dropvote.analysis.blame import constants as c
from dropvote.analysis.blame.search import Claim
from dropvote.analysis.blame.stalls.symptoms import Stalls
from dropvote.analysis.findings import Finding
from dropvote.arrays import NONE, Ints, distinct
from dropvote.faults import Kind, Subject


def aftermath(stalls: Stalls, claims: list[Claim]) -> Iterator[tuple[Subject, Claim]]:
    """Account for the flows left by each recent outage that none of `claims` makes a case for.

    Otherwise they would be taken for a new fault, such as a filter or a small MTU.
    """
    table = stalls.routes.flows
    standing: Counter[Subject] = Counter()  # the most flows that a claim on each part explains
    for claim in claims:
        fault = claim.finding.fault
        if not fault or claim.gains.sum() <= claim.cost:
            continue
        if fault.cause == "flap" or stalls.past.is_open(fault.subject, fault.cause):
            parts = [part for subject in fault.subjects for part in subject.parts]
            standing |= Counter(dict.fromkeys(parts, int((claim.gains > 0).sum())))
    for subject, ended in stalls.past.recent_outages():
        flows = _around(stalls, subject)
        # It may have lasted into the next epoch, and a SYN is first sent again after a second.
        since = table.burst_at[flows] > ended + stalls.seen.length + 2 * c.INSTANT
        flows = flows[(stalls.stuck | stalls.recovered | stalls.ports.hit)[flows] & ~since]
        if standing[subject] < c.MANY_FLOWS * len(flows):
            gains = np.full(len(flows), np.log(c.ALL_FLOWS / c.USUALLY_STUCK))
            # An older agent's flow may have got stuck since, so a sign may still win it over.
            dated = table.stalled[flows] != NONE
            gains += dated * stalls.stops.signs[flows]
            yield subject, Claim(Finding(None, flows), flows, gains, 0.0, gains + dated * c.HOLD)


def _around(stalls: Stalls, subject: Subject) -> Ints:
    """Give the flows of a subject's rack or pod, since it is not known which it had stopped."""
    routes, layout = stalls.routes, stalls.epoch.layout
    nodes = list(map(routes.node, subject.links[0] if subject.links else [subject.name]))
    if subject.kind is Kind.FABRIC:
        return np.arange(stalls.size)
    if NONE in nodes:
        return np.empty(0, np.int64)
    lower = min(nodes, key=layout.tiers.__getitem__)
    flows = np.append(stalls.returning_through(lower)[0], stalls.epoch.flows_into(lower))
    if lower < routes.fabric.size and (leaf := routes.fabric.only_switch[lower]) != NONE:
        received = layout.flows_of_zone(leaf)[1]  # a host's pods are among its rack's unlisted
        flows = np.append(
            flows, received[stalls.seen.homes[received] != stalls.seen.receivers[received]]
        )
        flows = np.append(flows, received[stalls.seen.receivers[received] >= routes.fabric.size])
    return distinct(flows)

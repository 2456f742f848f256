"""Flows stay stuck after an outage ends, until TCP's backoff lets them try again."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from dropvote.analysis.blame import constants as c
from dropvote.analysis.blame.search import Claim
from dropvote.analysis.blame.stalls.places import in_the_way_of
from dropvote.analysis.blame.stalls.symptoms import Stalls
from dropvote.analysis.findings import Finding
from dropvote.faults import Subject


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
        exposure = in_the_way_of(stalls, subject)
        flows = np.union1d(exposure.flows, exposure.maybe[0])
        # It may have lasted into the next epoch, and a SYN is first sent again after a second.
        since = table.burst_at[flows] > ended + stalls.seen.length + 2 * c.INSTANT
        flows = flows[(stalls.stuck | stalls.recovered | stalls.ports.hit)[flows] & ~since]
        if standing[subject] < c.MANY_FLOWS * len(flows):
            gains = np.full(len(flows), np.log(c.ALL_FLOWS / c.USUALLY_STUCK))
            yield subject, Claim(Finding(None, flows), flows, gains, 0.0)

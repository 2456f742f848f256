"""Flows stay stuck after an outage ends, until TCP's backoff lets them try again."""

from collections.abc import Iterator

import numpy as np

from dropvote.analysis.blame import constants as c
from dropvote.analysis.blame.search import Claim
from dropvote.analysis.blame.stalls.symptoms import Stalls
from dropvote.analysis.findings import Finding
from dropvote.arrays import NONE, Ints, distinct
from dropvote.faults import Kind, Subject


def aftermath(stalls: Stalls, claims: list[Claim]) -> Iterator[tuple[Subject, Claim]]:
    """Account for the flows that each recent outage has left, so that they pass for no new fault.

    If one of `claims` still makes a case for the outage, they are added to it. If none does, they
    get a claim with no name.
    """
    table, standing = stalls.routes.flows, _standing(stalls, claims)
    flat, left, spoken_for = np.log(c.ALL_FLOWS / c.USUALLY_STUCK), {}, np.zeros(stalls.size, bool)
    for subject, ended in stalls.past.recent_outages():
        flows = _around(stalls, subject)
        # It may have lasted into the next epoch, and a SYN is first sent again after a second.
        since = table.burst_at[flows] > ended + stalls.seen.length + 2 * c.INSTANT
        flows = flows[(stalls.recovered[flows] | stalls.ports.hit[flows]) & ~since]
        claim = standing.get(subject)
        if claim and _is_well_shown(claim, len(flows)):
            spoken_for[claim.symptoms] = True
            _extend(claim, flows, flat)
        else:
            left[subject] = flows
    for subject, flows in left.items():
        flows = flows[~spoken_for[flows]]
        # An older agent's flow may have got stuck since, so a sign may still win it over.
        dated = table.stalled[flows] != NONE
        gains = flat + dated * stalls.stops.signs[flows]
        yield subject, Claim(Finding(None, flows), flows, gains, 0.0, gains + dated * c.HOLD)


def _is_well_shown(claim: Claim, flows: int) -> bool:
    """It explains many of the flows around it, or else stops nearly all of its own."""
    assert claim.finding.fault
    nearly_all = (claim.finding.fault.drop_rate or 0) > c.MOST_FLOWS
    return bool((claim.gains > 0).sum() >= c.MANY_FLOWS * flows or nearly_all)


def _standing(stalls: Stalls, claims: list[Claim]) -> dict[Subject, Claim]:
    """Give the best claim that each subject still has the fault that it had."""
    standing: dict[Subject, Claim] = {}
    for claim in sorted(claims, key=lambda claim: claim.gains.sum() - claim.cost):
        fault = claim.finding.fault
        if not fault or claim.gains.sum() <= claim.cost:
            continue
        if fault.cause == "flap" or stalls.past.is_open(fault.subject, fault.cause):
            parts = (part for subject in fault.subjects for part in subject.parts)
            standing |= dict.fromkeys(parts, claim)
    return standing


def _extend(claim: Claim, flows: Ints, gain: float) -> None:
    symptoms = distinct(np.append(claim.symptoms, flows))
    own, theirs = np.searchsorted(symptoms, claim.symptoms), np.searchsorted(symptoms, flows)
    values = np.zeros((2, len(symptoms)))
    values[:, own] = claim.gains, claim.gains if claim.held is None else claim.held
    values[:, theirs] = np.maximum(values[:, theirs], gain)
    claim.symptoms, (claim.gains, claim.held) = symptoms, values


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

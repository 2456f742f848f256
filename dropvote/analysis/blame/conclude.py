"""Puts the default blame together: links, then switches, then rates and each flow's cause."""

import numpy as np

from dropvote.analysis.arrays import NONE, Floats, Index, Ints, Mask, best, sums
from dropvote.analysis.blame.candidates import Candidates
from dropvote.analysis.blame.peers import Layout
from dropvote.analysis.blame.rates import estimate_rates, flows_per_trace, segments_received
from dropvote.analysis.blame.switches import Culprit, try_switch, worse_than_their_switch
from dropvote.analysis.blame.traffic import segments_sent
from dropvote.analysis.blame.trial import try_links
from dropvote.analysis.blame.witnesses import Witnesses
from dropvote.analysis.findings import Fault, Findings
from dropvote.analysis.routes import Routes
from dropvote.analysis.votes import comparable

_MOST_SWITCHES = 32  # in one epoch. The links of any more are blamed one by one.


def by_likelihood(routes: Routes, heartbeats: dict[str, int | None], slow: bool) -> Findings:
    """Blame what explains the flows better than chance. `slow` flows give no drop rates."""
    sent = segments_sent(routes, heartbeats)
    witnesses, layout = Witnesses(routes), Layout(routes, sent, heartbeats)
    links, strengths, switches = _convict(witnesses, layout, measured=sent is not None)

    # Every pair of a flow and a fault that it crossed. Links come first, then switches.
    size = len(links) + len(switches)
    entries, places = witnesses.reach(links, routes.is_definite[links])
    pairs = [routes.flow[entries] * size + places]
    pairs += [culprit.flows * size + place for place, culprit in enumerate(switches, len(links))]
    flows, crossed = np.divmod(np.unique(np.concatenate(pairs)), max(size, 1))

    loads = _loads(routes, layout, sent, links, switches, flows[crossed < len(links)], entries)
    listed = sent is not None and bool(np.isin(layout.kinds.of[links], layout.listed_kinds).all())
    rates = estimate_rates(routes, flows, crossed, loads, exact=listed)
    seen_on = np.isin(flows * size + crossed, pairs[0][routes.link[entries] == links[places]])
    sure = seen_on | (crossed >= len(links))
    fault_of = best(flows, crossed, np.log(rates.severity[crossed]) + 3 * sure, routes.size)

    members, candidates = Index(fault_of + 1, size + 1), Candidates(witnesses)
    faults = [Fault(members.of(place + 1)) for place in range(size)]
    for fault, link, strength in zip(faults, links.tolist(), strengths.tolist(), strict=False):
        on_link = routes.flow[routes.by_link.of(link)]
        mine = fault.flows if np.isin(on_link, fault.flows).any() else on_link
        fault.links, fault.evidence = candidates.of(link, mine), strength
    for fault, culprit in zip(faults[len(links) :], switches, strict=True):
        fault.switch, fault.evidence = routes.name(culprit.switch), culprit.evidence
    for fault, estimate, low, high in zip(faults, *(r.tolist() for r in rates[:3]), strict=True):
        if not slow and not np.isnan(estimate):
            fault.drop_rate, fault.interval = estimate, (low, high)

    link_of = _nearest_links(routes, fault_of, len(links), switches)
    noise = (fault_of == NONE) & (link_of != NONE)
    order = sorted(range(size), key=lambda place: -len(faults[place].flows))
    return Findings(
        [faults[place] for place in order],
        np.append(np.argsort(order), NONE).astype(np.int64)[fault_of],
        link_of,
        noise,
        None if slow else _background_rate(routes, noise, sent, heartbeats),
    )


def _convict(
    witnesses: Witnesses, layout: Layout, measured: bool
) -> tuple[Ints, Floats, list[Culprit]]:
    """Give the blamed links, the evidence against each, and the blamed switches."""
    routes = witnesses.routes
    admitted = np.ones(routes.size, bool)
    kept: dict[int, float] = {}
    switches: list[Culprit] = []
    while True:
        guilty = try_links(witnesses, layout, admitted)
        found = dict(zip(guilty.links.tolist(), guilty.evidence.tolist(), strict=True))
        culprit = None
        if len(switches) < _MOST_SWITCHES:
            culprit = try_switch(witnesses, layout, guilty, admitted, measured)
        if culprit is None:
            kept |= found
            return np.array(list(kept), np.int64), np.array(list(kept.values())), switches
        worse = worse_than_their_switch(witnesses, layout, guilty.links, culprit.switch)
        kept |= {link: found[link] for link in worse.tolist()}
        switches.append(culprit._replace(flows=_maybe_through(routes, culprit.switch)))
        admitted[switches[-1].flows] = False


def _maybe_through(routes: Routes, switch: int) -> Ints:
    """Give the flows that passed through a switch, or through a gap that it fits."""
    first = routes.fabric.size
    guises = [node for node, s in enumerate(routes.strangers, first) if switch in s.fits]
    touching = np.isin(routes.sources, [switch, *guises]) | (routes.targets == switch)
    return np.unique(routes.flow[touching[routes.link]])


def _loads(
    routes: Routes,
    layout: Layout,
    sent: Floats | None,
    links: Ints,
    switches: list[Culprit],
    flows: Ints,
    entries: Ints,
) -> Floats:
    """Give the traffic through each fault."""
    fabric = routes.fabric
    loads = layout.cable_loads[1].copy()
    if sent is not None and len(links):
        # A fault on the way down to a rack makes that rack look busy.
        on = routes.link[entries]
        near_receiver = layout.tiers[routes.targets[on]] < np.minimum(
            layout.tiers[routes.sources[on]], 2
        )
        unbiased = np.ones(routes.size, bool)
        unbiased[routes.flow[entries[near_receiver]]] = False
        cabled = routes.cabled != NONE
        received = segments_received(routes, sent, unbiased)
        loads[cabled] = fabric.link_loads(sent, received)[routes.cabled[cabled]]
    sides = layout.sides_out
    owner, _ = layout.switch_and_kind(sides)
    through = [sides.totals[0, owner == culprit.switch].sum() for culprit in switches]
    return np.maximum(np.append(loads[links], through), 1e-9)


def _nearest_links(routes: Routes, fault_of: Ints, links: int, switches: list[Culprit]) -> Ints:
    """Give a flow the link out of its blamed switch, or else the most voted on its path.

    The votes of flows that a fault explains are not counted.
    """
    votes = sums(routes.link, routes.vote * (fault_of[routes.flow] == NONE), routes.link_count)
    scores = comparable(votes)[routes.link]
    if switches:
        at_fault = np.array([NONE] * links + [culprit.switch for culprit in switches] + [NONE])
        scores[routes.sources[routes.link] == at_fault[fault_of[routes.flow]]] = np.inf
    named = routes.is_definite[routes.link] & ((routes.vote > 0) | np.isinf(scores))
    return best(routes.flow[named], routes.link[named], scores[named], routes.size)


def _background_rate(
    routes: Routes, noise: Mask, sent: Floats | None, heartbeats: dict[str, int | None]
) -> float | None:
    """Give a healthy link's drop rate, with one drop for each flow that no fault explains."""
    segments = sum(filter(None, heartbeats.values())) if sent is None else float(sent.sum())
    if not segments:
        return None
    drops = (flows_per_trace(routes)[noise] / routes.hops[noise]).sum()
    return min(float(drops) / segments, 1.0)

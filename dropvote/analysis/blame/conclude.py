"""From what is convicted to findings: names, drop rates, and each flow's cause."""

from itertools import zip_longest

import numpy as np

from dropvote.analysis.arrays import NONE, Floats, Index, Ints, Mask, best, distinct, sums
from dropvote.analysis.blame.black_holes import blocked_share
from dropvote.analysis.blame.candidates import Candidates
from dropvote.analysis.blame.convict import Convicted, convict
from dropvote.analysis.blame.peers import MEASURED, Layout
from dropvote.analysis.blame.rates import Loads, Rates, background_rates, estimate_rates
from dropvote.analysis.blame.traffic import segments_received, segments_sent
from dropvote.analysis.blame.trial import UNSEEN
from dropvote.analysis.blame.witnesses import Witnesses
from dropvote.analysis.findings import Cause, Findings
from dropvote.analysis.paper.votes import comparable
from dropvote.analysis.paths.routes import Routes

_DOUBT = 1.35  # the factor by which a link's traffic may differ from its estimate
_DOUBT_IF_UNEVEN = 2.5  # on the way down, where some racks receive more than others


def by_likelihood(routes: Routes, heartbeats: dict[str, int | None], slow: bool) -> Findings:
    """Blame what explains the flows better than chance. `slow` flows give no drop rates."""
    sent = segments_sent(routes, heartbeats)
    witnesses, layout = Witnesses(routes), Layout(routes, sent, heartbeats)
    convicted = convict(witnesses, layout)

    # From here on a fault is a place in the list of the links, and then the switches.
    flows, crossed, seen = _crossings(witnesses, convicted)
    explained = np.logical_or.reduce(
        [np.bincount(flows, minlength=routes.size) > 0, *convicted.echoes.values()]
    )
    noise = witnesses.admitted & ~explained
    segments = sum(filter(None, heartbeats.values())) if sent is None else float(sent.sum())
    of_link, of_path = background_rates(routes, noise, segments) if segments else (None, 0.0)
    loads = _loads(routes, layout, sent, convicted, flows, crossed)
    rates = estimate_rates(routes, flows, crossed, loads, of_path)

    likeliness = rates.severity[crossed] * np.where(seen, 1, UNSEEN)
    fault_of = best(flows, crossed, likeliness, routes.size)
    reverse = explained & (fault_of == NONE)
    for hole, echo in convicted.echoes.items():
        fault_of[echo & reverse] = list(convicted.links).index(hole)
    faults = _named(witnesses, layout, convicted, fault_of)
    if not slow:
        _add_rates(faults, rates, blocked_share(routes, convicted.link_numbers))
    link_of = _nearest_links(routes, convicted, fault_of)
    noise &= link_of != NONE
    return Findings(faults, fault_of, link_of, noise, reverse, None if slow else of_link)


def _crossings(witnesses: Witnesses, convicted: Convicted) -> tuple[Ints, Ints, Mask]:
    """Pair flows with the faults that they may have crossed, and say which they were seen to."""
    routes, links = witnesses.routes, convicted.link_numbers
    size = max(len(links) + len(convicted.switches), 1)
    entries, places = witnesses.reach(links, routes.is_definite[links])
    possible = routes.flow[entries] * size + places
    sure = [possible[routes.link[entries] == links[places]]]
    for place, switch in enumerate(convicted.switches, len(links)):
        sure.append(witnesses.maybe_through(switch) * size + place)
    pairs = distinct(np.concatenate([possible, *sure]))
    return pairs // size, pairs % size, np.isin(pairs, np.concatenate(sure))


def _loads(
    routes: Routes,
    layout: Layout,
    sent: Floats | None,
    convicted: Convicted,
    flows: Ints,
    crossed: Ints,
) -> Loads:
    fabric, links = routes.fabric, convicted.link_numbers
    owners = layout.owners(layout.sides_out)
    through = [
        layout.sides_out.totals[MEASURED, owners == switch].sum() for switch in convicted.switches
    ]
    loads = np.maximum(np.append(layout.loads[MEASURED, links], through), 1e-9)
    if sent is None:
        return Loads(loads, np.full(len(loads), np.inf))
    listed = [*layout.is_listed[links], *(switch < fabric.size for switch in convicted.switches)]
    doubt = np.where(listed, _DOUBT, np.inf)

    near, far = layout.tiers[routes.sources[links]], layout.tiers[routes.targets[links]]
    falling = np.flatnonzero((far < near) & (routes.cabled[links] != NONE))
    if len(falling):

        def avoiding(some_links: Mask) -> Mask:
            some_faults = np.append(some_links, np.ones(len(through), bool))
            avoids = np.ones(routes.size, bool)
            avoids[flows[some_faults[crossed]]] = False
            return avoids

        # A fault on the way into a rack shows only that rack's flows, and any other favours a pod.
        into_rack = (far < near) & (far <= 1)
        between_pods = np.maximum(near, far) > 2
        samples = avoiding(into_rack), avoiding(into_rack | between_pods)
        received = segments_received(routes, sent, *samples)
        loads[falling] = fabric.link_loads(sent, received)[routes.cabled[links[falling]]] + 1e-9
        if received.max() > _DOUBT * received[fabric.is_host].min():
            doubt[falling] = _DOUBT_IF_UNEVEN
    return Loads(loads, doubt)


def _add_rates(faults: list[Cause], rates: Rates, blocked: Floats) -> None:
    columns = (rates.estimate, rates.low, rates.high, blocked)
    for fault, estimate, low, high, share in zip_longest(faults, *(c.tolist() for c in columns)):
        if share and not estimate > share:
            # TCP sends next to nothing into a black hole, so only the probes can measure it.
            fault.drop_rate, fault.interval = share, (share / 2, 1.0)
        elif not np.isnan(estimate):
            fault.drop_rate, fault.interval = estimate, (low, high)


def _named(
    witnesses: Witnesses, layout: Layout, convicted: Convicted, fault_of: Ints
) -> list[Cause]:
    members = Index(fault_of + 1, len(convicted.links) + len(convicted.switches) + 1)
    routes, links, kinds = witnesses.routes, convicted.link_numbers, layout.kinds
    background = kinds.sum(witnesses.count(fault_of == NONE)) / kinds.sizes
    candidates = Candidates(witnesses).of(links, fault_of, background[kinds.of[links]])
    faults: list[Cause] = []
    for (link, evidence), names in zip(convicted.links.items(), candidates, strict=True):
        flows = members.of(len(faults) + 1)
        if link in convicted.echoes and layout.is_host_link[link]:
            # With no probe or no reply getting through, the two ways of its cable look the same.
            names = sorted({*names, *((far, near) for near, far in names)})
        fault = Cause(flows, names, evidence=evidence)
        if not routes.is_definite[link] and not routes.fits(int(routes.targets[link])):
            # With no topology, all that is known of a black hole is the last switch before it.
            fault = Cause(flows, switch=routes.link_name(link)[0], evidence=evidence)
        faults.append(fault)
    for switch, evidence in convicted.switches.items():
        flows = members.of(len(faults) + 1)
        faults.append(Cause(flows, switch=routes.name(switch), evidence=evidence))
    return faults


def _nearest_links(routes: Routes, convicted: Convicted, fault_of: Ints) -> Ints:
    """Give a flow the link out of its blamed switch, or else the most voted on its path.

    The votes of flows that a fault explains are not counted.
    """
    votes = sums(routes.link, routes.vote * (fault_of[routes.flow] == NONE), routes.link_count)
    scores = comparable(votes)[routes.link]
    if convicted.switches:
        at_fault = np.array([*[NONE] * len(convicted.links), *convicted.switches, NONE])
        scores[routes.sources[routes.link] == at_fault[fault_of[routes.flow]]] = np.inf
    named = routes.is_definite[routes.link] & ((routes.vote > 0) | np.isinf(scores))
    return best(routes.flow[named], routes.link[named], scores[named], routes.size)

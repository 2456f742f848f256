"""From what is convicted to findings: names, drop rates, and each flow's cause."""

import numpy as np

from dropvote.analysis.arrays import NONE, Floats, Index, Ints, Mask, best, distinct, sums
from dropvote.analysis.blame.candidates import Candidates
from dropvote.analysis.blame.convict import Convicted, convict
from dropvote.analysis.blame.peers import Layout
from dropvote.analysis.blame.rates import background_rate, estimate_rates
from dropvote.analysis.blame.traffic import segments_received, segments_sent
from dropvote.analysis.blame.witnesses import Witnesses
from dropvote.analysis.findings import Fault, Findings
from dropvote.analysis.routes import Routes
from dropvote.analysis.votes import comparable

_UNSEEN = 0.1  # about the chance that a flow crossed a given link that fits its trace's gap


def by_likelihood(routes: Routes, heartbeats: dict[str, int | None], slow: bool) -> Findings:
    """Blame what explains the flows better than chance. `slow` flows give no drop rates."""
    sent = segments_sent(routes, heartbeats)
    witnesses, layout = Witnesses(routes), Layout(routes, sent, heartbeats)
    convicted = convict(witnesses, layout)
    # From here on a fault is a place in the list of the links and then the switches.
    size = len(convicted.links) + len(convicted.switches)

    flows, crossed, seen = _crossings(witnesses, convicted)
    loads = _loads(routes, layout, sent, convicted, flows, crossed)
    rates = estimate_rates(routes, flows, crossed, *loads)
    likeliness = rates.severity[crossed] * np.where(seen, 1, _UNSEEN)
    fault_of = best(flows, crossed, likeliness, routes.size)
    reverse = np.zeros(routes.size, bool)
    for place, link in enumerate(convicted.links):
        if link in convicted.echoes:
            echo = convicted.echoes[link] & (fault_of == NONE)
            fault_of[echo], reverse[echo] = place, True

    faults = _named(witnesses, layout, convicted, Index(fault_of + 1, size + 1))
    for fault, estimate, low, high in zip(faults, *(r.tolist() for r in rates[:3]), strict=True):
        if not slow and not np.isnan(estimate):
            fault.drop_rate, fault.interval = estimate, (low, high)
    link_of = _nearest_links(routes, convicted, fault_of)
    noise = (fault_of == NONE) & (link_of != NONE)
    background = None if slow else background_rate(routes, noise, sent, heartbeats)
    return Findings(faults, fault_of, link_of, noise, reverse, background)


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
) -> tuple[Floats, Mask]:
    """Give the traffic through each fault, and whether that is in segments or a mere weight."""
    fabric, links = routes.fabric, convicted.link_numbers
    loads = layout.loads[0, links]
    near, far = layout.tiers[routes.sources[links]], layout.tiers[routes.targets[links]]
    cables = routes.cabled[links]
    falling = (far < near) & (cables != NONE)
    if sent is not None and falling.any():
        # A fault shows only the flows to some receivers. The lower its tier, the fewer.
        picks = np.zeros((2, routes.size), bool)
        picks[
            0, flows[np.append(far < np.minimum(near, 2), True)[np.minimum(crossed, len(links))]]
        ] = 1
        picks[
            1, flows[np.append(np.maximum(near, far) > 2, True)[np.minimum(crossed, len(links))]]
        ] = 1
        received = segments_received(routes, sent, ~picks[0], ~picks.any(axis=0))
        loads[falling] = fabric.link_loads(sent, received)[cables[falling]]
    owners, _ = layout.switch_and_kind(layout.sides_out)
    through = [layout.sides_out.totals[0, owners == switch].sum() for switch in convicted.switches]
    listed = np.append(layout.is_listed[links], [s < fabric.size for s in convicted.switches])
    return np.maximum(np.append(loads, through), 1e-9), (listed > 0) & (sent is not None)


def _named(
    witnesses: Witnesses, layout: Layout, convicted: Convicted, members: Index
) -> list[Fault]:
    routes, candidates = witnesses.routes, Candidates(witnesses)
    faults: list[Fault] = []
    for link, evidence in convicted.links.items():
        flows = members.of(len(faults) + 1)
        names = candidates.of(link, flows)
        if link in convicted.echoes and layout.is_host_link[link]:
            # With no probe or no reply getting through, the two ways of its cable look the same.
            names = sorted({*names, *((far, near) for near, far in names)})
        faults.append(Fault(flows, names, evidence=evidence))
    for switch, evidence in convicted.switches.items():
        flows = members.of(len(faults) + 1)
        faults.append(Fault(flows, switch=routes.name(switch), evidence=evidence))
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

"""Who is in the way of a link or a switch that stops packets, and whose traces show it."""

from collections.abc import Iterator

import numpy as np

from dropvote.analysis.blame import constants as c
from dropvote.analysis.blame.candidates import Cable, link_subject
from dropvote.analysis.blame.stalls.symptoms import Stalls
from dropvote.analysis.blame.stalls.weighing import CONTRADICTS, NO_FLOWS, Exposure
from dropvote.arrays import NONE, Floats, Ints, Mask, distinct
from dropvote.faults import Kind, Subject

Place = tuple[list[Subject], Exposure]


def stopping_links(stalls: Stalls) -> list[Place]:
    return stalls.once(_stopping_links)


def stopping_switches(stalls: Stalls) -> list[Place]:
    return stalls.once(_stopping_switches)


def _stopping_links(stalls: Stalls) -> Iterator[Place]:
    """Yield each link at which traces stop, and each cable at which they stop from both sides.

    It comes first in a list of the subjects that the traces cannot tell from it.
    """
    routes, stops, tiers = stalls.routes, stalls.stops.at_cables, stalls.epoch.layout.tiers
    outages = dict(stalls.past.recent_outages())
    found: dict[Cable, tuple[Exposure, float]] = {}
    for cable, stopped in stops.items():
        source, target = cable
        # Of those that fit one stop, the likeliest speaks for the rest.
        known = link_subject(routes, cable) in outages if outages else False
        if not known and stalls.stops.likeliest.isdisjoint([cable, (target, source)]):
            continue
        if tiers[source] == 0:
            # With no probe or no answer getting through, the two ways look the same.
            ways = [link_subject(routes, cable), link_subject(routes, (target, source))]
            yield ways, _at_a_hosts_cable(stalls, cable, stopped)
            continue
        exposure = _at_a_link(stalls, cable, stopped)
        cables = dict.fromkeys([cable, *stalls.stops.alternatives[cable]])
        found[cable] = exposure, link_focus(stalls, cable, exposure.flows)
        yield [link_subject(routes, each) for each in cables], exposure
        # One dead direction stops the other's traces too, by their answers, but on all its cables.
        other = found.get((target, source))
        if other and abs(found[cable][1] - other[1]) < c.ALIKE_FOCUS:
            whole = link_subject(routes, (min(cable), max(cable)), both_ways=True)
            yield [whole], both(exposure, other[0])


def _stopping_switches(stalls: Stalls) -> Iterator[Place]:
    """Yield each switch just before which traces stop, or just after which they do."""
    epoch, routes, seen = stalls.epoch, stalls.routes, stalls.seen
    racks = epoch.layout.zones(1)
    for (switch, answers), stopped in stalls.stops.at_switches.items():
        # If many stuck flows hear from it, the others' traces lose its answers on the way back.
        heard = stalls.stops.at_switches.get((switch, True), NO_FLOWS)
        if not answers and len(heard) > max(c.SOME_FLOWS * len(stopped), c.FEWEST_FLOWS):
            continue
        flows = distinct(np.append(epoch.flows_into(switch), stopped))
        signs = _signs(stalls, flows, stopped)
        # No probe is answered beyond a flow's last switch, so no trace can clear that.
        own = racks[seen.homes[flows]] == racks[switch]
        signs[own] = np.maximum(signs[own], 0)
        maybe = stalls.returning_through(switch)
        switches = [switch] if answers else stalls.stops.silent_like(switch)
        ratio = focus(stalls, flows, maybe[0], epoch.layout.peers(switch) / len(switches))
        # Each of its links could fit its own flows a little better, and in a large outage that
        # would add up to more than the links cost.
        ratio += c.SPREAD_OUT * stalls.stops.spread(stopped)
        exposure = Exposure(flows, signs, c.SOME_FLOWS, maybe, c.MANY_FLOWS, ratio)
        yield [Subject(Kind.SWITCH, routes.name(each)) for each in switches], exposure


def inner_links(stalls: Stalls, hit: Mask) -> Iterator[tuple[Cable, Ints]]:
    """Yield the links between switches that some flows were traced over, with all their flows."""
    routes, tiers = stalls.routes, stalls.epoch.layout.tiers
    if not hit.any():
        return
    inner = routes.is_definite & (np.minimum(tiers[routes.sources], tiers[routes.targets]) > 0)
    links = np.where(inner, np.arange(routes.link_count), NONE)[routes.link]
    for link, flows in stalls.groups(links, hit, routes.flow):
        yield (int(routes.sources[link]), int(routes.targets[link])), flows


def in_the_way_of(stalls: Stalls, subject: Subject) -> Exposure:
    """Give the flows of a link or a switch that is known by name, whatever their traces show."""
    epoch, routes = stalls.epoch, stalls.routes
    nodes = list(map(routes.node, subject.links[0] if subject.links else [subject.name]))
    if NONE in nodes:
        return Exposure(NO_FLOWS)
    if subject.kind is Kind.LINK:
        return Exposure(epoch.flows_on((nodes[0], nodes[1])), maybe=stalls.returning_over(*nodes))
    return Exposure(epoch.flows_into(nodes[0]), maybe=stalls.returning_through(nodes[0]))


def focus(stalls: Stalls, flows: Ints, among: Ints, ways: float) -> float:
    """Give the log of how much more of the struck flows took this way than ECMP would send there.

    `among` are the struck flows that could have. Unlike the share of flows that is stuck, this
    does not depend on how many of the healthy ones are seen.
    """
    rationed = stalls.routes.flows.rationed
    here = flows[stalls.struck[flows] & stalls.seen.traced[flows] & ~rationed[flows]]
    placed = among[~stalls.unplaced[among]]
    elsewhere = max(len(placed) - int((~stalls.unplaced[here]).sum()), 0)
    return float(np.log((len(here) + 1) / ((len(here) + elsewhere) / ways + 1)))


def link_focus(stalls: Stalls, cable: Cable, flows: Ints) -> float:
    source, target = cable
    among, _ = stalls.returning_over(target, source)
    return focus(stalls, flows, among, stalls.epoch.layout.ways_beside(cable))


def both(one: Exposure, other: Exposure) -> Exposure:
    """Join the exposures of a cable's two directions."""
    flows, first = np.unique(np.append(one.flows, other.flows), return_index=True)
    maybe = np.union1d(one.maybe[0], other.maybe[0]), one.maybe[1] + other.maybe[1]
    signs = np.concatenate([np.broadcast_to(x.signs, len(x.flows)) for x in (one, other)])[first]
    return one._replace(flows=flows, signs=signs, maybe=maybe, focus=(one.focus + other.focus) / 2)


def _at_a_link(stalls: Stalls, cable: Cable, stopped: Ints) -> Exposure:
    epoch = stalls.epoch
    flows, alternatives = epoch.flows_on(cable), stalls.stops.alternatives[cable]
    # If it is not dead, nothing says that the flows which stop before it did not take another.
    any_of_them = len(alternatives) > 1 and stalls.alive[flows].sum() >= c.FEW_FLOWS
    if any_of_them:
        links = epoch.links_of(alternatives)
        flows = epoch.flows_over(links[links != NONE])
    flows = distinct(np.append(flows, stopped))
    ratio = link_focus(stalls, cable, flows) - np.log(len(alternatives))
    signs, maybe = _signs(stalls, flows, stopped), stalls.returning_over(*cable)
    return Exposure(flows, signs, c.SOME_FLOWS, maybe, c.MANY_FLOWS, ratio)


def _at_a_hosts_cable(stalls: Stalls, cable: Cable, stopped: Ints) -> Exposure:
    """The flows to a host are in the way as surely as those from it, whichever way is dead."""
    sent, received = stalls.epoch.layout.flows_of_zone(cable[0])
    flows = distinct(np.concatenate([sent[~stalls.seen.traced[sent]], received]))
    outward = _at_a_link(stalls, cable, stopped)._replace(maybe=(NO_FLOWS, 0), focus=0.0)
    exposure = both(outward, Exposure(flows))
    return exposure._replace(least_share=c.MOST_FLOWS, signed_share=c.SOME_FLOWS)


def _signs(stalls: Stalls, flows: Ints, stopped: Ints) -> Floats:
    """A trace that stops here is a sign, and a whole one contradicts. Others say nothing."""
    signs = np.where(stalls.stops.short[flows], 0, CONTRADICTS)
    signs[np.searchsorted(flows, stopped)] = stalls.stops.signs[stopped]
    return signs

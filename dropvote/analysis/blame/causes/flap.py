"""Nothing crosses a link or a switch for a moment. Its flows time out together, and then go on.

The memory counts the breaks, and one alone opens no incident.
"""

from collections.abc import Iterator

import numpy as np

from dropvote.analysis.blame import constants as c
from dropvote.analysis.blame.candidates import link_subject
from dropvote.analysis.blame.causes import explains
from dropvote.analysis.blame.search import Claim
from dropvote.analysis.blame.stalls import CONTRADICTS, Exposure, Stalls, Weighed, weigh
from dropvote.analysis.blame.stalls.places import (
    both,
    in_the_way_of,
    inner_links,
    link_focus,
    stopping_links,
    stopping_switches,
)
from dropvote.analysis.blame.stalls.timing import at_one_instant
from dropvote.arrays import NONE, Mask
from dropvote.faults import Kind, Subject


@explains(Stalls)
def seen_by_traces(stalls: Stalls) -> Iterator[Claim]:
    """A flow that was traced in the break stops there. One that was traced after it does not."""
    if not stalls.recovered.any():
        return
    stuck = stalls.ports.hit | _timed_out(stalls)
    for subjects, exposure in (*stopping_links(stalls), *stopping_switches(stalls)):
        if stalls.recovered[exposure.flows].sum() <= c.FEWEST_FLOWS:
            continue
        subject, signs = subjects[0], np.where(stalls.recovered[exposure.flows], 0, CONTRADICTS)
        exposure = exposure._replace(
            signs=np.maximum(exposure.signs, signs),
            signed_share=c.MANY_FLOWS,
            stuck=stuck,
            doubtful=stalls.recovered | stalls.unsure,
        )
        weighed = weigh(stalls, exposure)
        if weighed and _went_on(weighed, stalls.recovered & ~stalls.ports.hit):
            wider = subject.both_ways or subject.kind is Kind.SWITCH
            yield from _claim(weighed, subjects, "and their traces stop there", c.WIDER * wider)


@explains(Stalls)
def seen_by_timeouts(stalls: Stalls) -> Iterator[Claim]:
    """Flows that were traced after the break show it only by having a link in common."""
    timed_out = _timed_out(stalls)
    stuck, found = stalls.ports.hit | timed_out, {}
    for cable, flows in inner_links(stalls, timed_out & ~stalls.late):
        maybe, focus = stalls.returning_over(*cable), link_focus(stalls, cable, flows)
        exposure = found[cable] = Exposure(
            flows, 0.0, c.MANY_FLOWS, maybe, focus=focus, stuck=stuck
        )
        ways = [(link_subject(stalls.routes, cable), exposure)]
        if other := found.get(cable[::-1]):
            whole = link_subject(stalls.routes, (min(cable), max(cable)), both_ways=True)
            ways.append((whole, both(exposure, other)))
        for subject, each in ways:
            weighed = weigh(stalls, each)
            if weighed and _went_on(weighed, timed_out) and each.focus > 0:
                yield from _claim(weighed, [subject], "and went on", c.WIDER * subject.both_ways)


@explains(Stalls)
def ending(stalls: Stalls) -> Iterator[Claim]:
    """The flows that a place had stopped as the last epoch ended have gone on since."""
    resumed = stalls.recovered & stalls.late
    for subject, ended in stalls.past.recent_outages():
        ours = subject.kind in (Kind.LINK, Kind.SWITCH) and stalls.past.is_open(
            subject, "black_hole"
        )
        if ours and ended == stalls.seen.start and resumed.any():
            yield from _ended(stalls, subject, in_the_way_of(stalls, subject), resumed)
            for source, target in subject.links:
                ways = (
                    in_the_way_of(stalls, Subject.link(*w))
                    for w in ((source, target), (target, source))
                )
                cable = Subject.cable(source, target)
                yield from _ended(stalls, cable, both(*ways), resumed)


def _ended(stalls: Stalls, subject: Subject, exposure: Exposure, resumed: Mask) -> list[Claim]:
    stuck = stalls.stuck | stalls.recovered
    weighed = weigh(stalls, exposure._replace(least_share=c.MANY_FLOWS, stuck=stuck))
    if not weighed or resumed[weighed.stopped].sum() <= stalls.stuck[weighed.stopped].sum():
        return []
    return _claim(weighed, [subject], "and have since gone on", c.WIDER * subject.both_ways)


def _went_on(weighed: Weighed, resumed: Mask) -> bool:
    """Many of its flows have gone on. Some must have been established, as a filter drops SYNs."""
    recovered = weighed.stalls.recovered[weighed.stopped].mean()
    return bool(recovered >= c.MANY_FLOWS and resumed[weighed.stopped].sum() > c.FEWEST_FLOWS)


def _timed_out(stalls: Stalls) -> Mask:
    """Mark the flows that were stuck for a while. Random loss seldom takes so many in a row."""
    flows = stalls.routes.flows
    long: Mask = flows.burst_seconds >= c.INSTANT
    return stalls.recovered & (stalls.late | ((flows.timeouts > 1) & long & ~stalls.queued))


@explains(Stalls)
def routed_around(stalls: Stalls) -> Iterator[Claim]:
    """Flows into and out of a rack lose at one instant, and are traced once routes have moved.

    The uplink that went down is then the one that none of their traces shows.
    """
    epoch, layout, seen, routes = stalls.epoch, stalls.epoch.layout, stalls.seen, stalls.routes
    doubtful = (stalls.recovered | stalls.unsure) & ~stalls.late & routes.complete
    doubtful &= layout.leaves_zone(1)
    flows = np.flatnonzero(doubtful & ~np.isnan(stalls.began))
    hosts = np.append(seen.senders[flows], seen.receivers[flows])
    leaves = np.append(routes.fabric.only_switch, NONE)[np.minimum(hosts, routes.fabric.size)]
    for leaf, own in stalls.groups(leaves, doubtful, np.tile(flows, 2)):
        around = routes.fabric.neighbours(leaf)
        uplinks = around[layout.tiers[around] > 1].tolist()
        # It takes so many flows that ECMP would not have left an uplink out by chance.
        if len(uplinks) < 2 or len(own) / len(uplinks) < np.log(len(uplinks)) + c.LEAST_SIGN:
            continue
        weighed = weigh(stalls, Exposure(own, least_share=c.MANY_FLOWS, doubtful=doubtful))
        if not weighed or not at_one_instant(stalls, own)[0].any():
            continue
        sent = np.isin(weighed.stopped, layout.flows_of_zone(leaf)[0])
        if min(sent.mean(), 1 - sent.mean()) < c.SOME_FLOWS:
            continue  # a queue that overflows drops one way
        shown = [
            np.isin(weighed.stopped, np.append(*map(epoch.flows_on, (up, up[::-1])))).mean()
            for up in ((leaf, upper) for upper in uplinks)
        ]
        # An uplink that nearly all of them show is where they lost.
        if max(shown) < c.ALL_FLOWS and min(shown) == 0:
            cables = [sorted([leaf, uplinks[at]]) for at in np.flatnonzero(np.array(shown) == 0)]
            for low, high in cables:
                subject = link_subject(routes, (low, high), both_ways=True)
                yield from _claim(weighed, [subject], "and were then routed around it", 0)


def _claim(weighed: Weighed, subjects: list[Subject], sign: str, rarity: float) -> list[Claim]:
    why = f"{len(weighed.stopped):,} flows lost everything for the same moment, {sign}."
    claims = weighed.claim("flap", subjects, why, rarity)
    for claim in claims:
        claim.finding.amend(drop_rate=None, drop_rate_interval=None, segments=None)
    return claims

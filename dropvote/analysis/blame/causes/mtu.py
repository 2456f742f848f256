"""Large packets are dropped and small ones pass, so flows connect and then stall.

Their traces are whole. Probes of a stuck flow's own size show where its packets get to.
"""

from collections.abc import Iterator

import numpy as np

from dropvote.analysis.blame import constants as c
from dropvote.analysis.blame.candidates import Cable, link_subject
from dropvote.analysis.blame.causes import explains
from dropvote.analysis.blame.search import Claim
from dropvote.analysis.blame.stalls import CONTRADICTS, Exposure, Stalls, Weighed, weigh
from dropvote.analysis.blame.stalls.places import both, inner_links, link_focus
from dropvote.arrays import NONE, Floats, Ints
from dropvote.faults import Kind, Subject


@explains(Stalls)
def too_small(stalls: Stalls) -> Iterator[Claim]:
    routes, sizes = stalls.routes, _LargeProbes(stalls)
    hit = stalls.stuck & ~routes.flows.unanswered & ~stalls.stops.short
    exposures: dict[Cable, Exposure] = {}
    for cable, flows in inner_links(stalls, hit):
        source, target = cable
        exposure = exposures[cable] = Exposure(
            flows,
            sizes.signs(flows, source),
            c.MANY_FLOWS,
            _unplaced(stalls, stalls.returning_over(target, source)),
            focus=link_focus(stalls, cable, flows),
        )
        yield from _claim(weigh(stalls, exposure), link_subject(routes, cable), 0)
        if other := exposures.get((target, source)):
            subject = link_subject(routes, (min(cable), max(cable)), both_ways=True)
            yield from _claim(weigh(stalls, both(exposure, other)), subject, c.WIDER)

    ends = np.array(list(exposures), np.int64).ravel()
    for switch in np.flatnonzero(np.bincount(ends) > 2).tolist():
        flows = stalls.epoch.flows_into(switch)
        signs = sizes.signs(flows, switch)
        signs[sizes.first_missed[flows] == switch] = c.CLEAR_SIGN
        weighed = weigh(stalls, Exposure(flows, signs, c.MOST_FLOWS))
        yield from _claim(weighed, Subject(Kind.SWITCH, routes.name(switch)), 2 * c.WIDER)

    # With no sized probe, a host's flows may as well be stuck for a reason inside it.
    seen, sized = stalls.seen, hit & ~np.isnan(routes.flows.sized_hops)
    hosts = np.append(seen.senders, seen.receivers)
    hosts[hosts >= routes.fabric.size] = NONE
    for host, flows in stalls.groups(hosts, sized, np.tile(np.arange(stalls.size), 2)):
        flows = np.unique(flows)
        sent = seen.senders[flows] == host
        signs = np.where(sent, sizes.signs(flows, host), sizes.signs(flows, NONE))
        if seen.beats[host] and (signs > 0).any():
            weighed = weigh(stalls, Exposure(flows, signs, c.MANY_FLOWS))
            yield from _claim(weighed, Subject(Kind.HOST, routes.name(host)), 0)


def _unplaced(stalls: Stalls, same_way: tuple[Ints, int]) -> tuple[Ints, int]:
    """Of the flows that go the same way, keep those whose traces do not say by which link."""
    struck, alive = same_way
    unplaced = struck[stalls.unplaced[struck] | stalls.stops.short[struck]]
    return unplaced, round(alive * len(unplaced) / (len(struck) + 1))


class _LargeProbes:
    """For each flow, the `last` node that its large probes got to, if they were stopped."""

    def __init__(self, stalls: Stalls) -> None:
        self._stalls = stalls
        table, walks = stalls.routes.flows, stalls.routes.walks
        self._passed = table.sized_hops >= table.hop_count
        walks = walks.some(table.sized_hops[walks.flows] < table.hop_count[walks.flows])
        place = np.minimum(table.sized_hops[walks.flows].astype(np.int64), walks.lengths - 2)
        self.last, self.first_missed = np.full((2, stalls.size), NONE)
        self.last[walks.flows] = walks.nodes[walks.starts + place]
        self.first_missed[walks.flows] = walks.nodes[walks.starts + place + 1]

    def signs(self, flows: Ints, source: int) -> Floats:
        """Weigh the flows' probes for a limit just after `source`, or after the last switch."""
        stalls, table = self._stalls, self._stalls.routes.flows
        signs = np.zeros(len(flows))
        if source != NONE:
            signs[self._passed[flows]] = CONTRADICTS
            signs[self.last[flows] == source] = c.CLEAR_SIGN
        signs += stalls.was_told(flows, "too_big")
        signs[table.unanswered[flows]] = CONTRADICTS  # a SYN is small
        return signs


def _claim(weighed: Weighed | None, subject: Subject, rarity: float) -> Iterator[Claim]:
    if not weighed:
        return
    table, flows = weighed.stalls.routes.flows, weighed.stopped
    passes = np.fmax(table.passing_size[flows], table.icmp_mtu[flows])
    size = None if np.isnan(passes).all() else int(np.nanmedian(passes))
    why = f"{weighed.summary()} on their way over it are stuck, though small probes cross it."
    if (dropped := flows[table.sized_hops[flows] < table.hop_count[flows]]).size:
        why += f" Those of {table.probe_size[dropped].min():,.0f} bytes do not."
    if size:
        why += f" Those of {size:,} bytes do."
    for claim in weighed.claim("mtu", subject, why, rarity):
        claim.finding.amend(mtu=size)
        yield claim

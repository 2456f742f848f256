"""The likelihood of total loss at one place, which every hypothesis about stuck flows shares.

Of the flows that are seen anywhere, the share s = USUALLY_STUCK is stuck for no common reason. A
fault stops the share q of those that it is in the way of, which is fitted within limits that the
hypothesis gives. So the log of the likelihood ratio is

    log(q / s) + its sign      for each stuck flow
    log(1 - q)                 for each flow that gets through

A *sign* is whatever else of a flow speaks for this hypothesis, such as where its trace stops.
"""

from typing import NamedTuple

import numpy as np

from dropvote.analysis.blame import constants as c
from dropvote.analysis.blame.search import Claim
from dropvote.analysis.blame.stalls.symptoms import Stalls
from dropvote.analysis.blame.stalls.timing import at_one_instant, by_a_timer
from dropvote.analysis.findings import Finding, fault
from dropvote.analysis.paths.fabric import link_keys
from dropvote.arrays import Floats, Ints, Mask, distinct, numbered, sums
from dropvote.faults import CAUSES, NETWORK, Alarm, Subject

CONTRADICTS = -np.inf  # the sign of a flow that shows the hypothesis false, though it is struck
NO_FLOWS = np.empty(0, np.int64)


class Exposure(NamedTuple):
    """The flows that a fault would be in the way of, and what it would do to them."""

    flows: Ints  # each only once
    signs: Floats | float = 0.0
    least_share: float = c.SOME_FLOWS  # of them, that it stops
    # The struck flows that it may be in the way of unseen, as on their way back, and how many
    # other such flows there are.
    maybe: tuple[Ints, int] = (NO_FLOWS, 0)
    signed_share: float | None = None  # if given, so many of the stuck flows must have a sign
    focus: float = 0.0  # added to the gain of each that was traced: see places.focus
    stuck: Mask | None = None  # the flows of the epoch that count as stuck, if not the usual
    doubtful: Mask | None = None  # and those that do if they have a sign, or by their timing


class Weighed(NamedTuple):
    stalls: Stalls
    stopped: Ints  # the flows that it stopped
    passed: Ints  # and those that it did not
    maybe: Ints
    symptoms: Ints  # all the struck flows that it accounts for
    gains: Floats
    held: Floats
    against: float
    pairs: int  # of hosts, that bear witness to it

    @property
    def share(self) -> float:
        return len(self.stopped) / (len(self.stopped) + len(self.passed))

    def claim(
        self,
        cause: str | None,
        where: Subject | list[Subject],
        why: str = "",
        rarity: float = 0.0,
    ) -> list[Claim]:
        """Give the claim, or none if too few flows bear witness to it.

        With no `cause` it only accounts for its flows. `rarity` is added to its cost. `where`
        is its subject, or that and then the other candidates.
        """
        stalls, subjects = self.stalls, where if isinstance(where, list) else [where]
        subject = subjects[0]
        known = cause is not None and stalls.past.is_open(subject, cause)
        if self.pairs < (1 if known else c.FEWEST_FLOWS):
            return []
        pages = cause and subject.kind in NETWORK and CAUSES[cause].alarms[subject.kind]
        margin = c.OUTAGE_MARGIN if pages and pages is not Alarm.NONE else c.EVERYDAY_MARGIN
        prior = c.KNOWN_COST + rarity / 10 if known else stalls.epoch.bar() + margin + rarity
        flows = np.append(self.stopped, self.passed[stalls.struck[self.passed]])
        finding = Finding(None, flows, self.maybe, severity=1.0 + self.share)
        if cause is None:
            return [Claim(finding, self.symptoms, self.gains, self.against + prior)]
        began = np.sort(np.nan_to_num(stalls.began[self.stopped]))
        finding.began = stalls.seen.start + float(began[len(began) // 2])
        finding.fault = fault(cause, subjects, why)
        finding.amend(
            evidence=float(self.gains.sum() - self.against),
            drop_rate=self.share,  # of flows, since too few segments are sent to count
            drop_rate_interval=(self.share / 2, 1.0),
            segments=float(stalls.seen.lost[self.stopped].sum()),
        )
        return [Claim(finding, self.symptoms, self.gains, self.against + prior, self.held)]

    def summary(self) -> str:
        """Begin a sentence with how many flows are stuck."""
        return f"{len(self.stopped):,} of the {len(self.stopped) + len(self.passed):,} flows seen"


def weigh(stalls: Stalls, exposure: Exposure) -> Weighed | None:
    """Give None where the flows in the way speak more against the fault than for it."""
    seen, flows, table = stalls.seen, exposure.flows, stalls.routes.flows
    signs = np.broadcast_to(exposure.signs, len(flows))
    hit, stuck, timing, against = _hit(stalls, exposure, flows, signs)
    if not hit.any():
        return None
    stopped, passed = flows[hit], flows[~hit & (stalls.alive[flows] | stalls.stuck[flows])]

    chance = _stuck_by_chance(stalls, stopped, passed)
    signs = np.minimum(signs[hit], max(np.log(c.HOLE_STOPS / chance), 0))
    witnesses = stopped if exposure.signed_share is None else stopped[signs > c.LEAST_SIGN]
    traced = seen.traced[stopped] & ~table.rationed[stopped]
    if len(witnesses) < (exposure.signed_share or 0) * traced.sum():
        return None
    usual = np.where(stuck[hit], chance, max(chance, c.MANY_FLOWS))
    share = np.clip(len(stopped) / (len(stopped) + len(passed)), exposure.least_share, c.ALL_FLOWS)
    told = np.maximum(signs, timing[hit])  # either shows that it met a total loss
    gains = np.maximum(np.log(share / usual) + told + exposure.focus * traced, 0)
    against += _one_hosts_excess(stalls, stopped, gains, passed) - len(passed) * np.log1p(-share)
    if gains.sum() <= against:
        return None

    # Once it is chosen, it accounts for every struck flow in its way, though some gain it nothing.
    maybe = exposure.maybe[0]
    if len(maybe) > c.FAR_MORE * (len(stopped) + c.FEW_FLOWS):
        maybe = NO_FLOWS  # those are another fault's, and weighing them takes long
    if exposure.signed_share is not None:
        maybe = distinct(np.append(maybe, stalls.bound_like(witnesses)))
    maybe = maybe[~np.isin(maybe, stopped, kind="table")] if len(maybe) else maybe
    maybe_gains = _unseen_gains(stalls, exposure, maybe, share, len(stopped))
    rest = passed[stalls.struck[passed] & ~np.isin(passed, maybe)]
    symptoms = np.concatenate([stopped, maybe, rest])
    gains = np.concatenate([gains, maybe_gains, np.zeros(len(rest))])
    usual_gain = np.log(c.ALL_FLOWS / c.USUALLY_STUCK) + stalls.stops.signs[symptoms]
    held = np.maximum(gains + c.HOLD, usual_gain)
    pairs = len(distinct(link_keys(seen.host[witnesses], table.dst[witnesses])))
    return Weighed(stalls, stopped, passed, maybe, symptoms, gains, held, float(against), pairs)


def _hit(
    stalls: Stalls, exposure: Exposure, flows: Ints, signs: Floats
) -> tuple[Mask, Mask, Floats, float]:
    """Mark the flows that the fault stopped, and those of them that are surely stuck.

    Give too what the others gain by their timing, and what that costs.
    """
    stuck = (stalls.stuck if exposure.stuck is None else exposure.stuck)[flows] & (signs >= 0)
    timing, against = np.zeros(len(flows)), 0.0
    if exposure.doubtful is None:
        return stuck, stuck, timing, against
    among = exposure.doubtful[flows] & ~stuck & (signs >= 0)
    # A full queue drops in bursts too, and from many flows at once.
    if len(doubtful := flows[among]) > c.FEWEST_FLOWS and stalls.queued[doubtful].mean() < 0.5:
        tests = at_one_instant(stalls, doubtful), by_a_timer(stalls, doubtful)
        timing[among], against = max(tests, key=lambda test: test[0].sum() - test[1])
    return stuck | (among & ((timing > 0) | (signs > c.LEAST_SIGN))), stuck, timing, against


def _stuck_by_chance(stalls: Stalls, stopped: Ints, passed: Ints) -> float:
    """Where many flows get through with heavy loss, others time out and lose probes by chance."""
    delivering = passed[stalls.alive[passed] & ~stalls.late[passed]]
    if len(delivering) <= c.MANY_FLOWS * len(stopped):
        return c.USUALLY_STUCK
    segments = stalls.seen.segments[delivering]
    lost = stalls.loss_share[delivering] @ segments / segments.sum()
    return float(np.clip(2 * lost, c.USUALLY_STUCK, 1))


def _one_hosts_excess(stalls: Stalls, stopped: Ints, gains: Floats, passed: Ints) -> float:
    """Cap the evidence of the host that gives the most at that of the next, if other hosts' flows
    get through. Then no host can get a place blamed by itself, however broken its reports are."""
    hosts, host = numbered(stalls.seen.host[stopped])
    totals = sums(host, gains, len(hosts))
    if (stalls.seen.host[passed] == hosts[totals.argmax()]).all():
        return 0.0
    *_, second, first = 0.0, *np.sort(totals)
    return float(first - second)


def _unseen_gains(
    stalls: Stalls, exposure: Exposure, struck: Ints, most: float, seen: int
) -> Floats:
    """Weigh the flows that the fault may be in the way of.

    Those that get through are charged to the gains of those that do not, and not to the claim's
    cost, since another fault may be what stopped these.
    """
    if not len(struck):
        return np.zeros(0)
    # It drops the answers to their probes too, and surely so if it drops nearly everything.
    signs = stalls.stops.signs[struck] * ~stalls.unplaced[struck]
    hit, stuck, timing, _ = _hit(stalls, exposure, struck, signs)
    share = min((hit.sum() + 1e-9) / (len(struck) + exposure.maybe[1] + 1), most)
    # It stops about as many flows on their way back as on their way there, and no more.
    placed = int((hit & ~stalls.unplaced[struck]).sum())
    theirs = min((2 * (seen + hit.sum() - placed) + c.FEW_FLOWS) / (placed + 1), 1)
    gains = np.log(theirs * share / np.where(stuck, c.USUALLY_STUCK, c.MANY_FLOWS))
    gains += np.maximum(timing, signs if most > c.MOST_FLOWS else np.minimum(signs, c.LEAST_SIGN))
    gains += np.log1p(-share) * (1 - share) / share
    return np.where(hit, np.maximum(gains, 0), 0)

"""From an epoch's flows to findings: what is at fault, its drop rate, and each flow's cause."""

from dataclasses import replace

import numpy as np

from dropvote.analysis.blame import candidates, causes
from dropvote.analysis.blame import constants as c
from dropvote.analysis.blame.black_holes import BlackHole, find_black_holes
from dropvote.analysis.blame.epoch import Epoch
from dropvote.analysis.blame.hypotheses import Hypotheses, Suspect
from dropvote.analysis.blame.likelihood import estimate
from dropvote.analysis.blame.memory import Memory
from dropvote.analysis.blame.observations import Observations
from dropvote.analysis.blame.search import bar, passing, search
from dropvote.analysis.findings import BLACK_HOLE, CONGESTION, LOSS, Cause, Findings
from dropvote.analysis.paper.votes import comparable
from dropvote.analysis.paths.routes import Routes
from dropvote.arrays import NONE, Index, Ints, Mask, best, sums
from dropvote.evidence import Evidence


def by_likelihood(routes: Routes, evidence: Evidence, memory: Memory | None) -> Findings:
    """Blame what explains the flows better than chance, and bring `memory` up to date.

    `routes` has the epoch's retransmitting flows and then its samples. With no memory they are its
    slow flows, which have no drop rates, black holes or queues.
    """
    slow = memory is None
    reported = routes.size if slow else len(evidence.flows)
    if not routes.link_count:
        unset, never = np.full(routes.size, NONE), np.zeros(routes.size, bool)
        return Findings(routes, [], unset, unset, never, never)
    epoch = Epoch(Observations(routes, reported, evidence.heard, slow))
    seen = epoch.seen

    holes = []
    if memory is not None:
        known = memory.black_holes()
        holes = find_black_holes(
            epoch, bar(epoch), lambda link: not known.isdisjoint(candidates.may_be(routes, link))
        )
    # A socket that backs off counts its own retries, and not a link's drops.
    aside = seen.stalled & seen.tells_spurious
    if memory is not None:
        aside |= memory.catching_up(seen, evidence.epoch_start)
    for hole in holes:
        aside[hole.flows] = aside[hole.returning] = True
    model = search(epoch, aside)
    delay = causes.queue_delay(seen, model.unexplained)
    if not slow:
        causes.mark_congested(model, seen.delay > delay, bar(epoch))
    echoes = causes.echoes(epoch, model.suspects)
    rest = [suspect for place, suspect in enumerate(model.suspects) if place not in echoes]
    suspects = passing(epoch, [suspect for suspect in rest if not suspect.congested])
    suspects += passing(epoch, [suspect for suspect in rest if suspect.congested])
    rivals = _rivals(model, suspects)
    if memory is not None:
        queued = seen.delay > c.LONGER * delay  # beyond doubt, since these flows are left out
        recalled = memory.recall(evidence, model, suspects, aside, queued)
        settled = {suspect.link for suspect in recalled}  # what this epoch alone leaves open
        suspects = [s for s in suspects if settled.isdisjoint(rivals.get(s.link, ()))] + recalled

    found = [_hole(epoch, hole) for hole in holes] + _losses(model, suspects, rivals, slow)
    fault_of, reverse = np.full((2, routes.size), NONE)
    places = {id(suspect): place for place, suspect in enumerate(suspects, len(holes))}
    for echo, worse in echoes.items():
        reverse[model.suspects[echo].flows] = places.get(id(model.suspects[worse]), NONE)
    for place, hole in enumerate(holes):
        reverse[hole.returning] = place
    severity = [1.0 + len(hole.stopped) for hole in holes] + [s.rate for s in suspects]
    for place in np.argsort(severity, kind="stable").tolist():
        fault_of[found[place].flows] = place
    is_reverse = (fault_of == NONE) & (reverse != NONE)
    fault_of = np.where(seen.lost > 0, np.where(is_reverse, reverse, fault_of), NONE)
    members = Index(fault_of[:reported] + 1, len(found) + 1)
    found = [replace(cause, flows=members.of(place + 1)) for place, cause in enumerate(found)]

    switches = [NONE] * len(holes) + [suspect.switch for suspect in suspects]
    link_of = _nearest_links(routes, reported, switches, fault_of)
    noise = (fault_of == NONE) & (link_of != NONE)
    findings = Findings(routes, found, fault_of, link_of, noise, is_reverse & (fault_of != NONE))
    findings.spurious = seen.lost == 0
    if memory is not None:
        findings.background_drop_rate = _background(model, noise & seen.lossy)
        memory.note_blame(evidence, found, [None] * len(holes) + [*suspects])
    return findings


def _hole(epoch: Epoch, hole: BlackHole) -> Cause:
    routes = epoch.routes
    # TCP sends next to nothing into a black hole, so only the probes can measure it.
    share = len(hole.stopped) / (len(hole.stopped) + hole.passed)
    cause = Cause(hole.flows, evidence=hole.evidence, reason=BLACK_HOLE, drop_rate=share)
    cause.interval, cause.segments = (share / 2, 1.0), float(epoch.seen.lost[hole.stopped].sum())
    if routes.is_definite[hole.link] or routes.fits(int(routes.targets[hole.link])):
        cause.links = candidates.of_black_hole(epoch, hole)
    else:  # with no topology, all that is known is the last switch before it
        cause.switch = routes.link_name(hole.link)[0]
    return cause


def _rivals(model: Hypotheses, suspects: list[Suspect]) -> dict[int, list[int]]:
    """Give the links that explain each suspect link's losses about as well as it does."""
    seen = model.epoch.seen
    rivals: dict[int, list[int]] = {}
    for link, of_link in model.rivals(suspects).items():
        for suspect in of_link:
            # The two links' traffic is inferred apart, and that error grows with their flows.
            doubt = (
                c.RIVALRY + 2 * c.RATE_DOUBT * (seen.lossy & seen.by_chance)[suspect.flows].sum()
            )
            if model.in_place_of(link, [suspect]).gain >= suspect.gain - doubt:
                rivals.setdefault(suspect.link, []).append(link)
    return rivals


def _losses(
    model: Hypotheses, suspects: list[Suspect], rivals: dict[int, list[int]], slow: bool
) -> list[Cause]:
    routes, seen = model.epoch.routes, model.epoch.seen
    found = []
    measured = list(map(model.measure, suspects))
    rates = estimate(np.array([curve for curve, _ in measured])).T.tolist() if suspects else []
    peers = model.peers_segments() if suspects and seen.measured else None
    for suspect, (_, segments), (low, rate, high) in zip(suspects, measured, rates, strict=True):
        cause = Cause(suspect.flows, evidence=suspect.evidence, epochs=suspect.epochs)
        if suspect.link == NONE:
            cause.switch = routes.name(suspect.switch)
        else:
            cause.links = candidates.of_links(routes, [suspect.link, *rivals.get(suspect.link, ())])
        if suspect.interval:
            cause.drop_rate, cause.interval = suspect.rate, suspect.interval
        elif not slow and (seen.measured or seen.counted[suspect.flows].any()):
            cause.drop_rate, cause.interval = rate, (low, high)
        cause.segments = segments if seen.measured else None
        if peers is not None and suspect.link != NONE and not np.isnan(peers[suspect.link]):
            cause.peer_segments = float(peers[suspect.link])
        total = (cause.drop_rate or 0) > c.HOLE_RATE
        cause.reason = CONGESTION if suspect.congested else BLACK_HOLE if total else LOSS
        found.append(cause)
    return found


def _background(model: Hypotheses, noise: Mask) -> float | None:
    """Give the drop rate of a healthy link. A burst counts as what the background would lose."""
    seen = model.epoch.seen
    if not seen.measured:
        return None
    drops = seen.usual_losses(model.background.rate) / seen.traced_share[seen.host]
    segments = seen.unseen.sum() + seen.segments[seen.traced & seen.counted].sum()
    return min(float((drops[noise] / seen.routes.hops[noise]).sum() / max(segments, 1)), 1.0)


def _nearest_links(routes: Routes, reported: int, switches: list[int], fault_of: Ints) -> Ints:
    """Give a flow the link out of its blamed switch, or else the most voted on its path.

    The votes of flows that a fault explains are not counted.
    """
    vote = routes.votes_of(reported)
    flow, link = routes.flow[: len(vote)], routes.link[: len(vote)]
    scores = comparable(sums(link, vote * (fault_of[flow] == NONE), routes.link_count))[link]
    if any(switch != NONE for switch in switches):
        at_fault = np.array([*switches, NONE])
        scores[routes.sources[link] == at_fault[fault_of[flow]]] = np.inf
    named = routes.is_definite[link] & ((vote > 0) | np.isinf(scores))
    return best(flow[named], link[named], scores[named], routes.size)

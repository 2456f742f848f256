"""Each link's losses, added up over epochs beside those expected of it, and what they prove.

The same connections come back, each with a background rate of its own. So a connection's losses
are weighted as generalised least squares would weight them, by 1 / (1 + PERSISTENCE * the losses
expected of it over the horizon), and its total is capped. A link's sum then has about a Poisson's
variance. What it has beyond that is fitted to the other links.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple
from zlib import crc32

import numpy as np
from numpy.typing import NDArray

from dropvote.analysis.blame import constants as c
from dropvote.analysis.blame.hypotheses import Hypotheses
from dropvote.analysis.blame.likelihood import healthy_cost
from dropvote.analysis.blame.observations import Observations
from dropvote.analysis.paths.fabric import FabricArrays
from dropvote.analysis.paths.routes import Routes
from dropvote.arrays import NONE, Floats, Ints, Mask, find, sums

LOST, EXPECTED, VARIANCE, SEGMENTS = range(4)
MAX_LINKS, MAX_FLOWS = 5_000, 15_000  # that are remembered, which keeps a memory under 500 KB
_CONTROLS = 1_500  # links that are kept by their hash, whatever they show, to fit the variance to

# The variance of a healthy link's sum is fitted on this grid: V + extra * E + (spread * E) ** 2.
_EXTRA, _SPREAD = (
    axis.ravel()[:, None]
    for axis in np.meshgrid(
        [0.1, 0.25, 0.45, 0.7, 1.1, 1.8, 3], [0.02, 0.04, 0.07, 0.11, 0.17, 0.3]
    )
)
_DEGREES = 8  # of freedom of the Student's t that it is fitted by, so that faults do not widen it


class Totals(NamedTuple):
    """Links and connections are known by hashes of their names, and sorted by them."""

    links: Ints = np.zeros(0, np.int64)
    ages: NDArray[np.uint16] = np.zeros(0, np.uint16)  # the epochs that each has had traffic in
    sums: NDArray[np.float32] = np.zeros((0, len(c.HORIZONS), 4), np.float32)
    flows: NDArray[np.uint32] = np.zeros(0, np.uint32)
    counted: NDArray[np.float16] = np.zeros((0, len(c.HORIZONS)), np.float16)  # of their losses
    repeats: Floats = np.zeros(2)  # losses of connections that had lost before, and those foreseen


@dataclass
class Sums:
    """The totals of an epoch's links, with that epoch in them."""

    keys: Ints
    ages: Ints
    sums: Floats  # by link, horizon and column
    flows: Ints
    counted: Floats
    controls: Mask
    fading: Floats
    repeats: Floats
    worst: Floats  # the most that one connection has added to a link's losses


def add_epoch(totals: Totals, model: Hypotheses, owner: Ints, queued: Mask, elapsed: float) -> Sums:
    """Fade the totals by `elapsed` epochs, and add this one.

    A flow with an `owner` counts for that link alone, or for none if it is not a link's number.
    """
    epoch, rate = model.epoch, model.background.rate
    seen, routes, layout = epoch.seen, epoch.routes, epoch.layout
    horizons = np.array(c.HORIZONS, np.float64)
    fading = np.exp(-elapsed / horizons)
    repeated, foreseen = totals.repeats * fading[-1]
    persistence = (repeated + c.PRIOR_FLOWS * (1 + c.PERSISTENCE)) / (foreseen + c.PRIOR_FLOWS) - 1
    usual = rate * np.outer(seen.segments, horizons)  # each flow's losses over a horizon
    weight = 1 / (1 + np.clip(persistence, c.LEAST_PERSISTENCE, 1) * usual)
    losses = weight * seen.usual_losses(rate)[:, None]

    hashes, connections = _node_hashes(routes), flow_keys(seen, np.arange(routes.size))
    places = find(totals.flows.astype(np.int64), connections)
    before = np.vstack([totals.counted, 0 * fading])[places] * fading
    room = np.maximum(c.MOST_FROM_A_FLOW + 2 * weight * usual - before, 0)
    lost = np.minimum(losses, room) * (seen.lossy & ~queued)[:, None]
    lossy = np.flatnonzero(seen.lossy & ~queued)

    # Where a host sends samples, they and its retransmitting flows give its traffic without bias.
    sampled = seen.samples[seen.host][:, None]
    counts = weight * ~queued[:, None] * sampled
    segments = counts * (seen.segments + seen.stands_for)[:, None]
    leaked = counts * np.minimum(model.leak * seen.spurious, 1 + rate * seen.segments)[:, None]
    free = (owner == NONE) & seen.traced
    real = np.maximum(free @ (lost * sampled - leaked), 0) + c.PRIOR_LOSSES / horizons
    expected = segments * real / (free @ segments + 1) + leaked
    # Where hardly anything is lost, the leak is a guess, and must not add up to more than that.
    expected *= (free @ (lost * sampled) + c.PRIOR_LOSSES / horizons) / (free @ expected + 1e-9)
    # Connections that lost more before lose more again by 1 + their persistence.
    past = free * before[:, -1]
    repeats = np.array(
        [repeated + past @ (losses * (counts > 0))[:, 1], foreseen + past @ expected[:, 1]]
    )
    # A queue does not show in the RTT of every flow that it drops from.
    expected += c.QUEUE_LEAK * losses * (queued & seen.lossy)[:, None] * sampled
    chance = (seen.stands_for / (seen.segments + seen.stands_for))[:, None]
    variance = weight * expected + chance * expected**2
    columns = np.hstack([lost * sampled, expected, variance, segments, lost * ~sampled])

    heard = epoch.crossings.copy()
    link_of = np.repeat(np.arange(routes.link_count), np.diff(heard.indptr))
    heard.data *= free[heard.indices] | (owner[heard.indices] == link_of)
    new = (heard @ columns).reshape(routes.link_count, -1, len(horizons)).transpose(0, 2, 1)
    unblamed = np.ones(routes.link_count, bool)
    unblamed[owner[owner >= 0]] = False
    keys = (hashes[routes.sources] << 31) ^ hashes[routes.targets]
    if seen.samples.any():
        _by_kind(layout.kind, new, unblamed)
    if not seen.samples.all():
        _without_samples(model, new, unblamed)

    places = find(totals.links, keys)
    old = np.concatenate([totals.sums, np.zeros((1, len(horizons), 4), np.float32)])[places]
    total = old * _fade(fading) + new[:, :, :4]
    ages = np.append(totals.ages, 0)[places].astype(np.int64) + 1
    controls = unblamed & (_mixed(keys) < _CONTROLS / layout.links) & routes.is_definite
    counted, worst = before + lost, np.zeros((routes.link_count, len(horizons)))
    entries = np.flatnonzero((counted[:, -1] > 0)[heard.indices])
    np.maximum.at(worst, link_of[entries], counted[heard.indices[entries]])
    return Sums(
        keys, ages, total, connections[lossy], counted[lossy], controls, fading, repeats, worst
    )


def _fade(fading: Floats) -> Floats:
    return np.column_stack([fading, fading, fading**2, fading])


def _alike(groups: Ints, values: Floats) -> Floats:
    """Give each link its group's sum, at each horizon."""
    return np.column_stack([sums(groups, column, 0)[groups] for column in values.T])


def _by_kind(kind: Ints, columns: Floats, unblamed: Mask) -> None:
    """Expect of each kind of link what it has: longer paths may lose more."""
    lost, expected = (
        _alike(kind, columns[:, :, at] * unblamed[:, None]) for at in (LOST, EXPECTED)
    )
    ratios = (lost + c.PRIOR_FLOWS) / (expected + c.PRIOR_FLOWS)
    columns[:, :, EXPECTED : VARIANCE + 1] *= ratios[:, :, None]


def _without_samples(model: Hypotheses, columns: Floats, unblamed: Mask) -> None:
    """Add the losses of hosts that send no samples, whose traffic on a link is not known.

    A link may have all its fan's, if its siblings are drained, so that much is expected of it. Of
    a host's link nothing can be said.
    """
    layout, seen = model.epoch.layout, model.epoch.seen
    links = np.flatnonzero(~(layout.from_host | layout.to_host | layout.unknown_load))
    kind, fan, lost = layout.kind[links], layout.fan[links], columns[links, :, 4]
    share = seen.unseen[~seen.samples].sum() / (seen.unseen.sum() + 1)
    usual = lost * unblamed[links, None]
    of_kind = _alike(kind, usual) + c.PRIOR_LOSSES * share
    expected = (layout.fan_load[fan] / layout.kind_load[kind])[:, None] * of_kind
    expected += _alike(fan, usual) - usual
    segments = np.broadcast_to(share * model.traffic.unseen[links, None], lost.shape)
    columns[links, :, :4] += np.stack([lost, expected, expected, segments], axis=2)


def weigh(totals: Sums, of_hosts: Mask) -> tuple[Floats, Floats]:
    """Give the evidence against links at each horizon, and the variance of their excess losses."""
    lost, expected, variance, _ = totals.sums.transpose(2, 0, 1) + 1e-9
    evidence, spreads = np.zeros((2, *lost.shape))
    for horizon in range(lost.shape[1]):
        x, e, v = lost[:, horizon], expected[:, horizon], variance[:, horizon]
        extra, spread = np.zeros((2, len(x)))
        for group in (of_hosts, ~of_hosts):
            controls = totals.controls & group & (e > 1e-6)
            extra[group], spread[group] = _fit(x[controls], e[controls], v[controls])
        spreads[:, horizon] = v * np.maximum(x / e, 1) + extra * x + (spread * e) ** 2
        others = np.maximum(x - totals.worst[:, horizon] - e, 0)  # no one connection blames a link
        high = np.flatnonzero(others**2 > 4 * (v + extra * e + 1))
        x, e, scale = x[high, None], e[high, None], (v / e + extra)[high, None]
        healthy = e + (x - e) * np.linspace(0, 1, 21)
        deviance = (x * np.log(x / healthy) - x + healthy) / scale
        cost = healthy_cost((healthy / e - 1) / spread[high, None])
        evidence[high, horizon] = (deviance + cost).min(axis=1)
    return evidence, spreads


def _fit(lost: Floats, expected: Floats, variance: Floats) -> tuple[float, float]:
    """Give the posterior means of the two ways in which links vary beyond chance."""
    total = variance + _EXTRA * expected + (_SPREAD * expected) ** 2
    squares = np.maximum(lost - expected, 0) ** 2 * 2 / total * (_DEGREES / (_DEGREES - 2))
    high = lost > expected  # only that side can raise a false alarm
    high[np.argsort(squares[0])[-1:]] = False  # and the worst link must not excuse itself
    logs = (
        -((_DEGREES + 1) * np.log1p(squares[:, high] / 2 / _DEGREES) + np.log(total[:, high])) / 2
    )
    weights = np.exp(logs.sum(axis=1) - logs.sum(axis=1).max())
    weights /= weights.sum()
    return float(weights @ _EXTRA[:, 0]), float(weights @ _SPREAD[:, 0])


def kept(totals: Totals, now: Sums, evidence: Floats, forget: Ints) -> Totals:
    """Merge an epoch's sums with those that it lacks, and keep the most telling."""
    absent = find(np.sort(now.keys), totals.links) == NONE
    keys = np.append(now.keys, totals.links[absent])
    all_sums = np.concatenate([now.sums, totals.sums[absent] * _fade(now.fading)])
    lost, expected = all_sums[:, :, LOST], all_sums[:, :, EXPECTED]
    worth = ((lost - expected) / np.sqrt(lost + expected + 1)).max(axis=1)
    worth[: len(now.keys)] += evidence + 1e6 * now.controls
    worth[forget] = -np.inf
    links = _most(worth, keys, MAX_LINKS)
    ages = np.append(now.ages, totals.ages[absent]).clip(max=2**16 - 1)

    absent = find(np.sort(now.flows), totals.flows.astype(np.int64)) == NONE
    connections = np.append(now.flows, totals.flows[absent])
    counted = np.concatenate([now.counted, totals.counted[absent] * now.fading])
    flows = _most(counted.max(axis=1), connections, MAX_FLOWS)
    return Totals(
        *(keys[links], ages[links].astype(np.uint16), all_sums[links].astype(np.float32)),
        *(connections[flows].astype(np.uint32), counted[flows].astype(np.float16), now.repeats),
    )


def _most(worth: Floats, keys: Ints, limit: int) -> Ints:
    """Give the places of the worthiest, in order of their keys."""
    places = np.flatnonzero(worth > -np.inf)
    if len(places) > limit:
        places = places[np.argpartition(-worth[places], limit)[:limit]]
    return places[np.argsort(keys[places], kind="stable")]


@lru_cache(maxsize=2)
def _device_hashes(fabric: FabricArrays) -> Ints:
    return np.fromiter(map(crc32, map(str.encode, fabric.names)), np.int64)


def _node_hashes(routes: Routes) -> Ints:
    devices = _device_hashes(routes.fabric)
    unknown = [
        crc32(hop.address.encode()) if hop.address else int(devices[list(hop.fits)].sum()) % 2**32
        for hop in routes.unknown_hops
    ]
    return np.append(devices, np.array(unknown, np.int64))


def flow_keys(seen: Observations, flows: Ints) -> Ints:
    if not len(flows):
        return flows
    routes, hashes = seen.routes, _node_hashes(seen.routes)
    ends = (hashes[routes.senders[flows]] << 31) ^ hashes[routes.receivers[flows]]
    return (_mixed(ends + seen.ports[flows] * 0x9E3779B1) * 2**32).astype(np.int64)


def _mixed(keys: Ints) -> Floats:
    """Spread keys evenly between 0 and 1."""
    bits = keys.astype(np.uint64)
    bits = (bits ^ (bits >> 31)) * 0x9E3779B97F4A7C15
    shares: Floats = (bits >> 32) / 2**32
    return shares

"""Drop rates, once it is settled what is at fault."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from dropvote.analysis.arrays import Floats, Ints, Mask, sums
from dropvote.analysis.blame.significance import poisson_interval
from dropvote.analysis.paths.routes import Routes

_ROUNDS = 8
_UNKNOWN_LENGTH = 100.0  # segments, for a flow that does not give them


class Loads(NamedTuple):
    """The traffic through each fault."""

    segments: Floats
    doubt: Floats  # the factor by which that may be off; infinite where it is a mere weight


class Rates(NamedTuple):
    """For each fault. They are nan where nothing gives a denominator."""

    estimate: Floats
    low: Floats
    high: Floats
    severity: Floats  # in proportion to the rates, and never nan


def estimate_rates(
    routes: Routes, flows: Ints, faults: Ints, loads: Loads, background: float
) -> Rates:
    """Estimate the rates of faults, from pairs of a flow and a fault that it crossed.

    `background` is the rate at which segments are sent again on a path with no fault.
    """
    size, known = len(loads.segments), np.isfinite(loads.doubt)
    segments = routes.segments[flows]
    drops = _without_bursts(routes.counts[flows].astype(np.float64), segments, faults, size)
    # A flow that crossed several faults shares its drops among them, in proportion to their rates.
    stands_for = _flows_per_trace(routes)[flows]
    share = 1 / np.bincount(flows)[flows]
    for _ in range(_ROUNDS):
        severity = sums(faults, share * drops * stands_for, size) / loads.segments + 1e-300
        share = severity[faults] / sums(flows, severity[faults], routes.size)[flows]
    rate = np.maximum(severity - background, severity / 2)

    # Drops come in clumps of one flow, so they tell as much as fewer independent ones would.
    total = sums(faults, share * drops, size) + 1e-9
    independent = total**2 / (sums(faults, share * drops**2, size) + 1e-9)
    fewest, most = poisson_interval(independent)
    doubt = np.log(np.where(known, loads.doubt, 1))
    low = rate / np.exp(np.hypot(np.log(fewest / independent + 1e-9), doubt))
    high = rate * np.exp(np.hypot(np.log(most / independent), doubt))

    # Where the flows' own counts disagree, the load is in doubt, and the interval spans both.
    own, own_low, own_high = _from_repeats(drops, segments, share * (segments > 0), faults, size)
    low, high = np.where(own_high < low, own_low, low), np.where(own_low > high, own_high, high)
    estimate, low, high = np.where(known, [rate, low, high], [own, own_low, own_high]).clip(max=1)
    return Rates(estimate, low, high, severity)


def background_rates(routes: Routes, noise: Mask, segments: float) -> tuple[float, float]:
    """Give the drop rate of a healthy link, and of a path, at one drop for each flow of noise."""
    drops = _flows_per_trace(routes)[noise] / segments
    return min(float((drops / routes.hops[noise]).sum()), 1.0), float(drops.sum())


def _flows_per_trace(routes: Routes) -> Floats:
    """Give the flows that each traced one stands for. A host past its trace rate traces a few."""
    if len(routes.walks.flows) == routes.size:
        return np.ones(routes.size)
    hosts = [flow.host for flow in routes.flows]
    flows = Counter(hosts)
    traces = Counter([hosts[flow] for flow in routes.walks.flows.tolist()])
    return np.array([flows[host] / traces.get(host, 1) for host in hosts])


def _without_bursts(counts: Floats, segments: Floats, faults: Ints, size: int) -> Floats:
    """Replace each count that is far beyond those of its fault's other flows with a likely one."""
    first_sent = np.where(np.isnan(segments), _UNKNOWN_LENGTH, np.maximum(segments - counts, 1))
    # The median flow is taken to be free of bursts. It was seen only because it lost a segment,
    # so that one counts as half.
    per_segment = (counts - 0.5) / first_sent
    flows = np.bincount(faults, minlength=size)
    ordered = np.append(per_segment[np.lexsort((per_segment, faults))], 0)
    expected = ordered[np.cumsum(flows) - flows + flows // 2][faults] * first_sent
    burst = counts > 2 + 2 * expected + 3 * np.sqrt(expected)
    return np.where(burst, np.maximum(expected + 0.5, 1), counts)


def _from_repeats(
    drops: Floats, segments: Floats, share: Floats, faults: Ints, size: int
) -> tuple[Floats, Floats, Floats]:
    """Estimate rates with no load: from how often a flow that lost one segment lost more."""
    flows = sums(faults, share, size)
    flows[flows < 1] = np.nan
    length = sums(faults, share * np.nan_to_num(segments), size) / flows
    repeats = sums(faults, share * (drops - 1), size)

    def rate(repeats: Floats) -> Floats:
        # Nearly the inverse of the mean of a Poisson count that is known not to be zero.
        each = repeats / flows
        return (each + each / (1 + each)) / length

    low, high = poisson_interval(repeats)
    return rate(repeats + 0.5), rate(low), rate(high)

"""Drop rates, once it is settled what is at fault."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from dropvote.analysis.arrays import Floats, Ints, Mask, sums
from dropvote.analysis.blame.significance import poisson_interval
from dropvote.analysis.routes import Routes

_ROUNDS = 8
_LOAD_DOUBT = 1.35  # the factor by which the traffic on a link may differ from its estimate
_UNKNOWN_LENGTH = 100.0  # segments, where no flow gives them; it scales out of every result


class Rates(NamedTuple):
    """For each fault. They are nan where nothing gives a denominator."""

    estimate: Floats
    low: Floats
    high: Floats
    severity: Floats  # in proportion to the rates, and never nan


def estimate_rates(routes: Routes, flows: Ints, faults: Ints, loads: Floats, exact: Mask) -> Rates:
    """Estimate the rates of faults from pairs of a flow and a fault that it crossed.

    `loads` is the traffic through each: in segments where `exact`, and otherwise in any unit.
    """
    size = len(loads)
    segments = np.array([routes.flows[flow].segments for flow in flows.tolist()], np.float64)
    measured = segments > 0
    drops = _without_bursts(routes.counts[flows].astype(np.float64), segments, faults, size)
    loads = np.maximum(loads, exact * sums(faults, drops, size))
    # A flow that crossed several faults shares its drops among them, in proportion to their rates.
    stands_for = _flows_per_trace(routes)[flows]
    share = 1 / np.bincount(flows)[flows]
    for _ in range(_ROUNDS):
        rate = sums(faults, share * drops * stands_for, size) / loads + 1e-300
        share = rate[faults] / sums(flows, rate[faults], routes.size)[flows]

    own, own_low, own_high = _from_repeats(drops, segments, share * measured, faults, size)
    # Drops come in clumps of one flow, so they tell as much as fewer independent ones would.
    total = sums(faults, share * drops, size) + 1e-9
    independent = total**2 / (sums(faults, share * drops**2, size) + 1e-9)
    low, high = poisson_interval(independent)
    low = rate * np.exp(-np.hypot(np.log(low / independent + 1e-9), np.log(_LOAD_DOUBT)))
    high = rate * np.exp(np.hypot(np.log(high / independent), np.log(_LOAD_DOUBT)))
    # Where the flows' own counts disagree, the load is in doubt, and the interval spans both.
    low = np.where(own_high < low, own_low, low)
    high = np.where(own_low > high, own_high, high)
    by_load = np.minimum([rate, low, high], 1)
    estimate, low, high = np.where(exact, by_load, [own, own_low, own_high])
    return Rates(estimate, low, high, rate)


def background_rate(
    routes: Routes, noise: Mask, sent: Floats | None, heartbeats: dict[str, int | None]
) -> float | None:
    """Give a healthy link's drop rate, with one drop for each flow that no fault explains."""
    segments = sum(filter(None, heartbeats.values())) if sent is None else float(sent.sum())
    if not segments:
        return None
    drops = (_flows_per_trace(routes)[noise] / routes.hops[noise]).sum()
    return min(float(drops) / segments, 1.0)


def _flows_per_trace(routes: Routes) -> Floats:
    """Give the flows that each traced one stands for. A host past its trace rate traces a few."""
    if len(routes.walks.flows) == routes.size:
        return np.ones(routes.size)
    hosts = [flow.host for flow in routes.flows]
    flows = Counter(hosts)
    traces = Counter(flow.host for flow in routes.flows if flow.hops is not None)
    return np.array([flows[host] / max(traces[host], 1) for host in hosts])


def _without_bursts(counts: Floats, segments: Floats, faults: Ints, size: int) -> Floats:
    """Replace each count that is far beyond those of its fault's other flows with a likely one."""
    first_sent = np.maximum(segments - counts, 1)
    first_sent[np.isnan(segments)] = _UNKNOWN_LENGTH
    # The median flow is taken to be free of bursts. It was seen because it lost one segment,
    # so only what it lost beyond that measures the rate.
    per_segment = (counts - 0.5) / first_sent
    order = np.lexsort((per_segment, faults))
    flows = np.bincount(faults, minlength=size)
    medians = np.append(per_segment[order], 0)[np.cumsum(flows) - flows + flows // 2]
    expected = medians[faults] * first_sent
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
        return np.minimum((each + each / (1 + each)) / length, 1)

    low, high = poisson_interval(repeats)
    return rate(repeats + 0.5), rate(low), rate(high)

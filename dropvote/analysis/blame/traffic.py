"""What each host sent, from heartbeats, and what it received, from the flows."""

import numpy as np

from dropvote.analysis.arrays import NONE, Floats, Ints, Mask, look_up, sums
from dropvote.analysis.routes import Routes


def segments_sent(routes: Routes, heartbeats: dict[str, int | None]) -> Floats | None:
    """Give the segments that each device of the fabric sent, or None if nothing tells."""
    fabric = routes.fabric
    segments = np.array(list(heartbeats.values()), np.float64)  # None becomes nan
    given = ~np.isnan(segments)
    if not fabric.hosts or not segments[given].any():
        return None
    devices, segments = look_up(fabric.hosts, heartbeats)[given], segments[given]
    sent = np.zeros(fabric.size)
    sent[devices[devices != NONE]] = segments[devices != NONE]
    unheard = fabric.is_host.copy()
    unheard[devices[devices != NONE]] = False
    if not unheard.any():
        return sent

    # A host with no heartbeat may have no agent, and then none of its traffic can show. How
    # often such hosts report flows, beside the others, tells which it is.
    senders = routes.senders[(routes.senders != NONE) & (routes.senders < fabric.size)]
    reporting = np.bincount(senders, minlength=fabric.size) > 0
    heard = fabric.is_host & ~unheard
    seen = (reporting[unheard].sum() + 0.5) / (unheard.sum() + 0.5)
    usual = (reporting[heard].sum() + 0.5) / (heard.sum() + 0.5)
    mean = np.sort(segments).mean()
    # The topology may also know a host by another name than its agent gives.
    misnamed = np.sort(segments[devices == NONE]).sum() / unheard.sum()
    sent[unheard] = max(mean * min(seen / usual, 1.0), misnamed)
    return sent


def segments_received(routes: Routes, sent: Floats, for_racks: Mask, for_pods: Mask) -> Floats:
    """Share what was sent among hosts, as unevenly as the receivers of flows show it to be.

    The flows `for_racks` are a fair sample of the racks within a pod, and those `for_pods` of
    the pods.
    """
    fabric = routes.fabric
    hosts = np.flatnonzero(fabric.is_host)
    racks, pods = fabric.above[hosts], fabric.above[fabric.above[hosts]]
    known = (routes.receivers != NONE) & (routes.receivers < fabric.size)

    def flows_to(sample: Mask) -> Floats:
        return np.bincount(routes.receivers[sample & known], minlength=fabric.size)[hosts] * 1.0

    shares = _unevenness(flows_to(for_pods), pods, np.zeros_like(pods))
    shares *= _unevenness(flows_to(for_racks), racks, pods)
    received = np.zeros(fabric.size)
    received[hosts] = shares * sent.sum() / shares.sum()
    return received


def _unevenness(flows: Floats, groups: Ints, parents: Ints) -> Floats:
    """Give each host its group's flows over the fair share of its parent's, less what is chance."""

    def total(values: Floats, by: Ints) -> Floats:
        return sums(by, values, 0)[by]

    ones = np.ones(len(flows))
    members, seen = total(ones, groups), total(flows, groups)
    fair = total(flows, parents) * members / total(ones, parents)
    # A gamma prior on the groups' factors, with the variance that they show beyond Poisson's.
    beyond = (((seen - fair) ** 2 - seen) / members).sum()
    scale = (fair**2 / members).sum()
    variance = np.clip((beyond - 2 * np.sqrt(2 * scale)) / (scale + 1e-9), 1e-9, 1.0)
    factors: Floats = (1 + variance * seen) / (1 + variance * fair)
    factors *= total(ones, parents) / total(factors, parents)
    return factors

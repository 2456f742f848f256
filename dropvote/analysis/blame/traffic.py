"""How many segments crossed a link: from what hosts say they sent, and where flows were going."""

import numpy as np

from dropvote.analysis.arrays import NONE, Floats, Ints, Mask, look_up, sums
from dropvote.analysis.paths.routes import Routes

# Faults skew which receivers are seen. Racks that vary less than this are taken to be even.
_SEEMING_VARIANCE = 0.4
_MOST_VARIANCE = 4.0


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
    reporting = _flows_by_device(routes, routes.senders) > 0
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
    to_pods = _flows_by_device(routes, routes.receivers[for_pods])[hosts]
    to_racks = _flows_by_device(routes, routes.receivers[for_racks])[hosts]
    shares = _unevenness(to_pods, pods, np.zeros_like(pods)) * _unevenness(to_racks, racks, pods)
    received = np.zeros(fabric.size)
    received[hosts] = shares * sent.sum() / shares.sum()
    return received


def _flows_by_device(routes: Routes, ends: Ints) -> Ints:
    size = routes.fabric.size
    return np.bincount(ends[(ends != NONE) & (ends < size)], minlength=size)


def _unevenness(flows: Ints, groups: Ints, parents: Ints) -> Floats:
    """Give each host its group's flows over a fair share of its parent's, less what is chance."""

    def total(values: Floats | Ints, by: Ints) -> Floats:
        return sums(by, values, 0)[by]

    ones = np.ones(len(flows))
    members, seen = total(ones, groups), total(flows, groups)
    fair = total(flows, parents) * members / total(ones, parents)
    # A gamma prior on the groups' factors, with the variance that they show beyond Poisson's.
    scale = (fair**2 / members).sum() + 1e-9
    beyond = (((seen - fair) ** 2 - seen) / members).sum() - 2 * np.sqrt(2 * scale)
    variance = np.clip(beyond / scale - _SEEMING_VARIANCE, 0, _MOST_VARIANCE)
    factors: Floats = (1 + variance * seen) / (1 + variance * fair)
    return factors * total(ones, parents) / total(factors, parents)

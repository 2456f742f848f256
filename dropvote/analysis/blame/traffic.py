"""What each host sent, from heartbeats, with the missing ones made up for."""

import numpy as np

from dropvote.analysis.arrays import NONE, Floats, look_up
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

"""Flows get stuck for many reasons that are not the network's and have no name here.

These claims publish nothing. They account for such flows, so that no link or switch has to.
"""

from collections.abc import Iterator

import numpy as np

from dropvote.analysis.blame import constants as c
from dropvote.analysis.blame.causes import explains
from dropvote.analysis.blame.search import Claim
from dropvote.analysis.blame.stalls import Exposure, Stalls, weigh
from dropvote.faults import Kind, Subject

_ANYTHING = Subject(Kind.HOST)


@explains(Stalls)
def one_senders_trouble(stalls: Stalls) -> Iterator[Claim]:
    """Its reports may be wrong in any way, so its traces may stop anywhere."""
    for _, flows in stalls.groups(stalls.seen.host, stalls.stuck):
        signs = np.maximum(stalls.stops.signs[flows] - c.LEAST_SIGN, 0)
        if weighed := weigh(stalls, Exposure(flows, signs)):
            yield from weighed.claim(None, _ANYTHING, rarity=c.WIDER)


@explains(Stalls)
def one_receivers_trouble(stalls: Stalls) -> Iterator[Claim]:
    """It may have paused for a moment, or be short of memory."""
    for _, flows in stalls.groups(stalls.seen.receivers, stalls.stuck | stalls.unsure):
        if weighed := weigh(stalls, Exposure(flows, doubtful=stalls.unsure)):
            yield from weighed.claim(None, _ANYTHING, rarity=c.WIDER)


@explains(Stalls)
def one_services_trouble(stalls: Stalls) -> Iterator[Claim]:
    """A policy may have closed its port on every host, while other ports stay open."""
    ports = stalls.ports
    for _, flows in stalls.groups(ports.of, ports.hit):
        here = int(ports.hit[flows].sum())
        elsewhere = (ports.hit.sum() - here + 1) / (stalls.size - len(flows) + 1)
        if elsewhere < c.MANY_FLOWS * here / len(flows):
            weighed = weigh(stalls, Exposure(flows, stuck=ports.hit))
            yield from weighed.claim(None, _ANYTHING, rarity=c.WIDER) if weighed else ()

"""An epoch's short flows, and what every model of traffic shares: ports, losses and samples."""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np
from numpy.random import Generator

from dropvote.simulator.fabric import Numbers, Rates

EPOCH = 30.0  # the seconds that an epoch's traffic stands for, whatever its length
SERVICES = {443: "web", 5432: "database", 6379: "cache", 2049: "storage"}
FIRST_PORT, PORTS = 32_768, 28_000


class Flows(NamedTuple):
    """A row for each flow, in order of their source."""

    src: Numbers
    dst: Numbers
    serial: Numbers  # among all the flows of its source
    routes: Numbers  # six links
    drops: Numbers  # on each of those links
    retransmitted: Numbers
    segments: Numbers
    weight: Rates  # as a sample, or 0

    def rows(self, rows: Numbers) -> Self:
        return type(self)(*(column[rows] for column in self))  # type: ignore[arg-type]

    @classmethod
    def joined(cls, batches: Iterable[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*batches, strict=True)))


def source_ports(src: Numbers, serial: Numbers) -> Numbers:
    return FIRST_PORT + (7919 * src + serial) % PORTS


def lost_on_route(segments: Numbers, rates: Rates, rng: Generator) -> Numbers:
    """Give the segments that each flow loses, from the drop rates of its links, a row each."""
    return rng.binomial(segments, 1 - (1 - rates).prod(axis=1))


def share_among_links(lost: Numbers, rates: Rates, rng: Generator) -> Numbers:
    """Say where each flow's packets fell. A link can drop only those that reach it."""
    weights = rates.copy()
    weights[:, 1:] *= (1 - rates[:, :-1]).cumprod(axis=1)
    weights[lost == 0] = 1
    return rng.multinomial(lost, weights / weights.sum(axis=1, keepdims=True))


def sample_weights(src: Numbers, segments: Numbers, per_host: int, rng: Generator) -> Rates:
    """Pick about `per_host` flows of each host, in proportion to their segments. Others get 0."""
    if not per_host:
        return np.zeros(len(src))
    certain = np.zeros(len(src), bool)
    while True:
        places = per_host - np.bincount(src, certain)
        rest = np.maximum(np.bincount(src, segments * ~certain), 1)
        chance = np.where(certain, 1.0, segments * (places / rest)[src])
        if not (chance > 1).any():
            return np.where(rng.random(len(src)) < chance, 1 / np.maximum(chance, 1e-12), 0.0)
        certain |= chance >= 1

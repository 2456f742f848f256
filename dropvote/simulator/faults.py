"""Choosing the links that fail."""

from collections.abc import Iterable

import numpy as np
from numpy.random import Generator

from dropvote.errors import UserError
from dropvote.simulator.fabric import Fabric, Numbers
from dropvote.simulator.scenario import Fault, Where


def place_faults(
    fabric: Fabric, faults: Iterable[Fault], rng: Generator
) -> tuple[dict[int, float], list[int]]:
    """Give the failed links with their drop rates, and the failed switches.

    No link is chosen twice. Raises UserError when the fabric has too few.
    """
    links: dict[int, float] = {}
    switches: list[int] = []
    for fault in faults:
        free = fabric.links_at(fault.where)
        free = free[~np.isin(free, list(links))]
        if fault.where is Where.TIER1_SWITCH:
            tier1 = np.setdiff1d(np.arange(fabric.first_tier1, fabric.first_tier2), switches)
            switches += _choose(tier1, fault, rng).tolist()
            chosen = free[np.isin(fabric.sources[free], switches)]
        else:
            chosen = _choose(free, fault, rng)
        rates = rng.uniform(fault.low, fault.high, len(chosen))
        links.update(zip(chosen.tolist(), rates.tolist(), strict=True))
    return links, switches


def _choose(among: Numbers, fault: Fault, rng: Generator) -> Numbers:
    if fault.count > len(among):
        raise UserError(
            f"Cannot place {fault.count} failures ({fault.where}): the fabric has room for "
            f"{len(among)}. Ask for fewer failures or a larger fabric."
        )
    return rng.choice(among, fault.count, replace=False)

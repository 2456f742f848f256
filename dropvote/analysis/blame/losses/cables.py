"""One of a link's parallel cables may lose, while the flows over the others hide that.

Where a switch answers from the port that a probe came in by, each cable is judged on its own flows.
"""

from collections.abc import Callable

import numpy as np

from dropvote.analysis.blame import constants as c
from dropvote.analysis.blame.losses.likelihood import RATES, STEADY, evidence
from dropvote.analysis.blame.losses.model import LossModel, Suspect
from dropvote.analysis.paths.cables import flows_by_cable
from dropvote.analysis.paths.fabric import link_keys
from dropvote.arrays import distinct


def judge_cables(model: LossModel, carry: Callable[[str, float], float]) -> list[Suspect]:
    """Judge each cable of the parallel links whose losses no suspect explains.

    `carry` adds what earlier epochs showed of the cable at an address. Few flows take one cable,
    and one epoch cannot rule out that each had a burst.
    """
    epoch, routes, seen = model.epoch, model.epoch.routes, model.epoch.seen
    losing = epoch.in_flow_order @ (seen.lossy & model.unexplained) > c.FEWEST_FLOWS - 0.01
    found = []
    for link in np.flatnonzero(losing & np.isin(routes.keys, routes.fabric.parallel)).tolist():
        crossing = epoch.flows_over([link])
        cables = flows_by_cable(routes, routes.link_name(link), crossing)
        for address, flows in cables.items() if len(cables) > 1 else ():
            lossy = flows[(seen.lossy & model.unexplained)[flows]]
            pairs = distinct(link_keys(routes.senders[lossy], routes.receivers[lossy]))
            if len(pairs) < c.FEWEST_FLOWS:
                continue
            left_out = np.ones(routes.size, bool)
            left_out[flows] = ~model.unexplained[flows]
            links = np.array([link])
            own = model.crossing_without(links, left_out)
            curves, healthy, _ = model.curves(links, own, any_load=True)
            rate = float(RATES[1:][curves[0, STEADY, 1:].argmax()])
            weight = carry(address, float(evidence(curves, healthy)[0, STEADY]))
            found.append(Suspect(weight, rate, flows, link, curves=curves[0]))
    return sorted(found, key=lambda suspect: -suspect.evidence)

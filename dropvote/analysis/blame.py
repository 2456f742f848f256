"""The default blame."""

import numpy as np

from dropvote.analysis.arrays import NONE
from dropvote.analysis.baselines import by_greedy_cover
from dropvote.analysis.findings import Findings
from dropvote.analysis.routes import Routes
from dropvote.evidence import Evidence


def by_likelihood(routes: Routes, evidence: Evidence, slow: bool) -> Findings:
    """Keep the links of a greedy cover that explain far more flows than the typical one."""
    found = by_greedy_cover(routes)
    lone = sum(len(fault.flows) for fault in found.faults if len(fault.flows) < 6)
    least = 6 + 20 * lone / max(routes.link_count, 1)
    found.faults = [fault for fault in found.faults if len(fault.flows) >= least]
    for place, fault in enumerate(found.faults):
        found.fault_of[fault.flows] = place
    found.noise = np.asarray((found.fault_of == NONE) & (found.link_of != NONE))
    return found

"""The paper's two theorems: how fast hosts may trace, and how much noise the votes can bear."""

from math import inf
from typing import NamedTuple

from dropvote.topology.clos import Clos


def _leaving_share(clos: Clos) -> float:
    """Give the share of flows between racks that leave their pod."""
    return clos.tors * (clos.pods - 1) / (clos.racks - 1)


def _tier2_width(clos: Clos) -> float:
    """Give n2 (n0 n_pod - 1) / (n0 (n_pod - 1)), which is in both theorems."""
    return clos.tier2 * (clos.racks - 1) / (clos.tors * (clos.pods - 1)) if clos.pods > 1 else inf


def safe_trace_rate(clos: Clos, icmp_limit: float) -> float:
    """Theorem 1: the traces a second, C_t, that every host may start at once."""
    return icmp_limit / (clos.tors * clos.hosts_per_tor) * min(clos.tier1, _tier2_width(clos))


def replies_per_trace(clos: Clos) -> dict[str, float]:
    """Count the ICMP replies of one switch in each tier when every host traces one flow.

    A switch answers the traces that descend through it as well as those that climb, so this can
    come to more than Theorem 1 allows for.
    """
    leaving = _leaving_share(clos)
    return {
        "tor": 2.0 * clos.hosts_per_tor,
        "tier1": clos.tors * clos.hosts_per_tor * (1 + leaving) / clos.tier1,
        "tier2": clos.hosts * leaving / clos.tier2 if leaving else 0.0,
    }


def traces_under_host_limit(clos: Clos, replies: float) -> float:
    """Give one host's whole traces a second, if each switch sends it only so many `replies`.

    The agent remembers its first hop, so the narrowest tier after that decides.
    """
    return replies * min(clos.tier1, _tier2_width(clos), clos.racks - 1)


class NoiseBound(NamedTuple):
    """Theorem 2. The numbers are None where its formula has no meaning."""

    unmet: list[str]  # conditions; the guarantee holds only when there are none
    alpha: float | None = None
    noise: float | None = None  # the highest drop rate of a good link, p_g


def tolerated_noise(
    clos: Clos, failures: int, drop_rate: float, fewest_packets: int, most_packets: int
) -> NoiseBound:
    """Theorem 2: the noise under which `failures` links of `drop_rate` outrank every good one."""
    n0, n1, n2, pods, k = clos.tors, clos.tier1, clos.tier2, clos.pods, failures
    if pods == 1:
        return NoiseBound(["it needs more than one pod"])
    unmet = []
    if n0 <= n2:  # at n0 = n2, no number of pods is enough
        unmet.append(f"it needs more ToRs in a pod ({n0}) than tier-2 switches ({n2})")
    elif pods < (needed := 1 + max(n0 / n1, n2 * (n0 - 1) / (n0 * (n0 - n2)), 1)):
        unmet.append(f"it needs at least {needed:.3g} pods, and there are {pods}")
    if k >= (limit := min(_tier2_width(clos), 4 * n0)):
        return NoiseBound([*unmet, f"it needs fewer than {limit:.3g} bad links, not {k}"])
    alpha = n0 * (4 * n0 - k) * (pods - 1) / (n2 * (n0 * pods - 1) - n0 * (pods - 1) * k)
    noise = (1 - (1 - drop_rate) ** fewest_packets) / (alpha * most_packets)
    return NoiseBound(unmet, alpha, noise)

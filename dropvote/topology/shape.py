"""Reading the paper's Clos parameters off a real topology."""

from collections import Counter

from dropvote.topology.clos import Clos
from dropvote.topology.graph import Topology


def nearest_clos(topology: Topology) -> tuple[Clos, list[str]]:
    """Give the Clos that loads its switches no less, and each way in which the fabric differs.

    Where pods or racks are uneven it takes the most hosts and ToRs, and the fewest uplinks.
    Raises ValueError when there are no racks joined by switches.
    """
    tiers, pods = topology.tiers, topology.pods
    hosts, tors, tier1, tier2 = ([n for n, t in tiers.items() if t == tier] for tier in range(4))

    def reach(name: str, tier: int) -> int:
        return sum(tiers[other] == tier for other in topology.neighbours[name])

    uplinks = [count for tor in tors if (count := reach(tor, 2))]
    if len(tors) < 2 or not uplinks:
        raise ValueError("the theorems need hosts on two or more ToRs, and switches above those")
    rack_sizes = [reach(tor, 0) for tor in tors]
    tors_in, tier1_in = Counter(pods[name] for name in tors), Counter(pods[name] for name in tier1)
    if len(tors_in) > 1 and not tier2:
        raise ValueError("no tier-2 switch joins its pods. `dropvote topology check` lists islands")
    clos = Clos(len(tors_in), max(tors_in.values()), min(uplinks), len(tier2), max(rack_sizes))
    differences = {
        "racks differ in their number of hosts": len(set(rack_sizes)) > 1,
        "pods differ in size": len({(tors_in[pod], tier1_in[pod]) for pod in tors_in}) > 1,
        "some hosts are on several ToRs": any(reach(host, 1) > 1 for host in hosts),
        "some ToRs do not reach every tier-1 switch of their pod": any(
            reach(tor, 2) != tier1_in[pods[tor]] for tor in tors
        ),
        "some tier-1 switches do not reach every tier-2 switch": any(
            reach(name, 3) != len(tier2) for name in tier1
        ),
        "some cables join devices of one tier": any(reach(n, tier) for n, tier in tiers.items()),
        "it has more than three tiers of switches": max(tiers.values()) > 3,
    }
    return clos, [difference for difference, applies in differences.items() if applies]

"""The paper's adjustment for Algorithm 1, which estimates from the topology who owes votes."""

import numpy as np

from dropvote.analysis.paper.votes import Adjustment
from dropvote.analysis.paths.fabric import FabricArrays, link_keys
from dropvote.analysis.paths.routes import Routes
from dropvote.arrays import NONE, Floats, Ints, find, sums


def ecmp_adjustment(routes: Routes) -> Adjustment:
    """Take every flow through the link to have dropped there, and ECMP to spread flows evenly.

    The link's votes are spread back over all shortest paths from its flows' senders, and on
    over all those to their receivers. The hops that the traces saw are not read.
    """
    fabric, senders, receivers = routes.fabric, routes.senders, routes.receivers

    def owed(link: int, votes: float) -> tuple[Ints, Floats]:
        entries = routes.by_link.of(link)
        flows = routes.flow[entries]
        shares = routes.vote[entries] * votes / routes.vote[entries].sum()
        near, far, before = _spread(fabric, routes.sources[link], senders[flows], shares)
        keys = link_keys(far, near)
        near, far, after = _spread(fabric, routes.targets[link], receivers[flows], shares)
        links = find(routes.keys, np.concatenate([keys, link_keys(near, far)]))
        return links[links != NONE], np.concatenate([before, after])[links != NONE]

    return owed


def _spread(
    fabric: FabricArrays, root: int, hosts: Ints, shares: Floats
) -> tuple[Ints, Ints, Floats]:
    """Divide each host's share evenly among the shortest paths between it and `root`.

    Gives the cables on them, as their ends nearer to and further from `root`, and their loads.
    """
    none = np.empty(0, np.int64)
    if root >= fabric.size:
        return none, none, np.empty(0)
    known = hosts < fabric.size
    load = sums(hosts[known], shares[known], fabric.size)
    paths = np.zeros(fabric.size)
    paths[root] = 1
    levels = []
    frontier = np.array([root])
    while len(frontier) and not paths[hosts[known]].all():
        links = fabric.links_from.of_all(frontier)
        links = links[paths[fabric.targets[links]] == 0]
        near, far = fabric.sources[links], fabric.targets[links]
        reached = sums(far, paths[near], fabric.size)
        paths += reached
        levels.append((near, far))
        frontier = np.flatnonzero((reached > 0) & ~fabric.is_host)

    nears, fars, loads = [none], [none], [np.empty(0)]
    for near, far in reversed(levels):
        near, far = near[load[far] > 0], far[load[far] > 0]
        carried = load[far] * paths[near] / paths[far]
        load += sums(near, carried, fabric.size)
        nears.append(near)
        fars.append(far)
        loads.append(carried)
    return np.concatenate(nears), np.concatenate(fars), np.concatenate(loads)

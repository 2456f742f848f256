"""The tier of each device: 0 for a host, 1 for a leaf, 2 for a switch above leaves, and so on."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping

Neighbours = Mapping[str, Collection[str]]

_TOP_NAME = re.compile(r"core|spine|super", re.IGNORECASE)


def find_tiers(neighbours: Neighbours, given: Mapping[str, int]) -> dict[str, int]:
    """Count up from the devices whose tier is given. One that none of them reaches is left out.

    A topology may list the hosts of only a few racks. The other leaves then seem to lie above
    the spines, so they are found, and the count is made again from them too.
    """
    tiers = _count_up(neighbours, given)
    found = [*_lead_nowhere(neighbours, tiers), *_peers_of_leaves(neighbours, tiers)]
    # The cores over a single pod have the very shape of leaves, and only their names can tell.
    if leaves := [name for name in found if name not in given and not _TOP_NAME.search(name)]:
        return _count_up(neighbours, {**given, **dict.fromkeys(leaves, 1)})
    return tiers


def _count_up(neighbours: Neighbours, given: Mapping[str, int]) -> dict[str, int]:
    tiers = dict(given)
    waiting = _by_tier(tiers)
    while waiting:
        tier = min(waiting)
        for name in waiting.pop(tier):
            for neighbour in neighbours[name]:
                if neighbour not in tiers:
                    tiers[neighbour] = tier + 1
                    waiting[tier + 1].append(neighbour)
    return tiers


def _by_tier(tiers: Mapping[str, int]) -> dict[int, list[str]]:
    names: dict[int, list[str]] = defaultdict(list)
    for name, tier in tiers.items():
        names[tier].append(name)
    return names


def _lead_nowhere(neighbours: Neighbours, tiers: Mapping[str, int]) -> list[str]:
    """Find the switches that lead no further, and join nothing that lower ones do not.

    In a Clos every leaf is an even number of cables from every other.
    """
    parents = {name: name for name, tier in tiers.items() if tier}

    def group(name: str) -> str:
        while parents[name] != name:
            parents[name] = parents[parents[name]]
            name = parents[name]
        return name

    leaves = []
    for tier, names in sorted(_by_tier(tiers).items()):
        if tier < 2:
            continue
        below = {
            name: {group(other) for other in neighbours[name] if 0 < tiers[other] < tier}
            for name in names
        }
        for name, groups in below.items():
            furthest = all(tiers[other] <= tier for other in neighbours[name])
            if tier % 2 and furthest and len(groups) == 1:
                leaves.append(name)
            for other in groups:
                parents[group(other)] = group(name)
    return leaves


def _peers_of_leaves(neighbours: Neighbours, tiers: Mapping[str, int]) -> Iterator[str]:
    """Find the switches that hang from one leaf and share a spine with it, as its MLAG peer."""
    others = {
        name: {other for other in neighbours[name] if tiers[other] != 2}
        for name, tier in tiers.items()
        if tier == 2
    }
    for name, leaf in others.items():
        if len(leaf) == 1 and any(leaf < others.get(other, leaf) for other in neighbours[name]):
            yield name

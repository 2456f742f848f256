"""Which switches can stand where a trace has a gap."""

from collections.abc import Iterator
from functools import cached_property, lru_cache
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np

from dropvote.analysis.paths.fabric import FabricArrays
from dropvote.arrays import NONE, Ints, Mask, distinct

Switches = frozenset[int]
NOTHING: Switches = frozenset()

_LONGEST = 7  # switches in a gap with hidden hops: up and down a fabric of four tiers
_CACHED = 1 << 16


class Hop(NamedTuple):
    """A hop that is not known to be one switch."""

    owners: Switches | None  # the switches that it may be, or None for any
    silent: bool
    repeated: bool  # it has the address of the hop beside it, so may be one router answering twice


class Side(NamedTuple):
    """All that matters of the device at one end of a gap."""

    around: Switches
    tier: int


class Gap(NamedTuple):
    """What lies between two known devices, or a host that the topology lacks (None)."""

    before: Side | None
    hops: tuple[Hop, ...]
    after: Side | None
    cabled: bool = False  # a cable joins the two sides
    last: bool = False  # it ends at the destination, so the trace may have stopped inside it
    short: bool = False  # other traces show that it did


class Filling(NamedTuple):
    """The switches that a flow crossed in a gap, place by place."""

    fits: tuple[Switches, ...]
    hops: tuple[int, ...]  # which of the gap's hops stands at each place, or NONE
    reached: int  # places that the trace vouches for, and one more if it got to the far side
    tiers: tuple[int, ...] = ()  # of the sides and the places between
    hidden: bool = False  # some of the places used up no TTL, or were never reached
    unfit: bool = False


class Gaps:
    """Fits switches into gaps.

    It works on sets of neighbours rather than on devices. All racks of a pod have the same set,
    so a large fabric has few distinct questions, and their answers are kept.
    """

    def __init__(self, fabric: FabricArrays) -> None:
        self._fabric = fabric
        self._shared = lru_cache(_CACHED)(lambda switches: switches)  # equal sets become one
        self.around = lru_cache(None)(self._around)
        self.fit = lru_cache(_CACHED)(self._fit)
        self.fill = lru_cache(_CACHED)(self._fill)
        self.tier = lru_cache(_CACHED)(self._tier)
        self._beyond = lru_cache(_CACHED // 16)(self._step)
        self._upward = lru_cache(_CACHED)(self._side_above)
        self.sides: list[Side] = []
        self._side_numbers: dict[Side, int] = {}
        self._side_of = np.full(2 * fabric.size, NONE)

    @cached_property
    def leaves(self) -> Switches:
        return frozenset(np.flatnonzero(self._fabric.tiers == 1).tolist())

    def side_numbers(self, devices: Ints, with_peers: Mask) -> Ints:
        """Give each device's place in `sides`, or NONE for NONE.

        A leaf's MLAG peer is left out unless asked for, or no two leaves would be alike.
        """
        places = 2 * devices + with_peers
        for place in distinct(places[(devices != NONE) & (self._side_of[places] == NONE)]).tolist():
            around, tier = self.around(place // 2), int(self._fabric.tiers[place // 2])
            if tier == 1 and not place % 2:
                around = self._shared(around - self.leaves or around)
            side = Side(around, tier)
            self._side_of[place] = self._side_numbers.setdefault(side, len(self.sides))
            if len(self._side_numbers) > len(self.sides):
                self.sides.append(side)
        return np.where(devices == NONE, NONE, self._side_of[places])

    def _around(self, device: int) -> Switches:
        """Give the switches next to a device."""
        return self._switches(self._fabric.neighbours(device))

    def _step(self, switches: Switches) -> Switches:
        fabric = self._fabric
        links = fabric.links_from.of_all(np.fromiter(switches, np.int64))
        return self._switches(fabric.targets[links])

    def _switches(self, devices: Ints) -> Switches:
        found: Switches = self._shared(frozenset(devices[~self._fabric.is_host[devices]].tolist()))
        return found

    def _tier(self, switches: Switches) -> int:
        return int(self._fabric.tiers[list(switches)].max(initial=NONE))

    def _fit(
        self, first: Switches, owners: tuple[Switches | None, ...], last: Switches
    ) -> tuple[Switches, ...] | None:
        """Narrow each hop to the switches on a walk from one of `first` to one of `last`."""
        ahead = [first]
        behind = [last]
        for before, after in zip(owners[:-1], owners[:0:-1], strict=True):
            ahead.append(self._beyond(ahead[-1] if before is None else ahead[-1] & before))
            behind.append(self._beyond(behind[-1] if after is None else behind[-1] & after))
        fits = [
            forth & back if allowed is None else forth & back & allowed
            for forth, back, allowed in zip(ahead, reversed(behind), owners, strict=True)
        ]
        return tuple(map(self._shared, fits)) if all(fits) else None

    def _fill(self, gap: Gap) -> Filling:
        """Explain a gap with as few hidden switches as it takes."""
        if gap.before is None or gap.after is None:
            return self._open_ended(gap)
        if filling := self._rack_to_rack(gap.before, gap.hops, gap.after):
            return filling
        every = tuple(range(len(gap.hops)))
        once = tuple(hop for hop in every if not gap.hops[hop].repeated)
        ends = gap.before.tier, gap.after.tier
        direct = Filling((), (), 1, ends)
        if gap.cabled and not once:
            return direct
        if filling := self._with_hidden(gap, once, 0) or self._with_hidden(gap, every, 0):
            return filling
        if gap.cabled:  # a hop too many is inside a host, or a router that takes two TTLs
            spare = 0 in ends or all(gap.hops[hop].silent for hop in once)
            return direct if spare else unfit(gap)
        if not gap.hops and self._in_one_pod(gap.before, gap.after):
            return unfit(gap)  # a cable that the topology lacks, and no detour by hidden switches
        for hidden in range(1, _LONGEST + 1):
            for hops in dict.fromkeys((once, every)):
                if len(hops) + hidden <= _LONGEST and (
                    filling := self._with_hidden(gap, hops, hidden)
                ):
                    return filling if _is_plausible(filling.tiers) else unfit(gap)
        return unfit(gap)

    def _in_one_pod(self, one: Side, other: Side) -> bool:
        """Tell whether two switches are a tier apart, and the upper serves the lower's peers."""
        lower, upper = sorted((one, other), key=lambda side: side.tier)
        if not 0 < lower.tier == upper.tier - 1:
            return False
        beside = self._beyond(lower.around) & upper.around
        return bool((self._fabric.tiers[list(beside)] == lower.tier).any())

    def _rack_to_rack(self, before: Side, hops: tuple[Hop, ...], after: Side) -> Filling | None:
        """Take the leaves off a gap between hosts of two racks. What is left is common to pods."""
        if before.tier or after.tier:
            return None
        leaves = [before.around, after.around]
        for end, hop in enumerate(hops[:1] + hops[1:][-1:]):
            if not hop.owners or self.tier(hop.owners) != 1:
                return None
            leaves[end] = self._shared(leaves[end] & hop.owners)
        near, far = leaves
        if self.tier(near) != 1 or self.tier(far) != 1 or near & far or self._beyond(near) & far:
            return None
        inner: Filling = self.fill(Gap(self._upward(near), hops[1:-1], self._upward(far)))
        if inner.unfit:
            return None
        between = (NONE if hop == NONE else hop + 1 for hop in inner.hops)
        places = (0 if hops else NONE, *between, len(hops) - 1 if hops[1:] else NONE)
        reached = len(places) + 1 if hops[1:] else len(hops)
        hidden = inner.hidden or not hops[1:]
        return Filling((near, *inner.fits, far), places, reached, (0, *inner.tiers, 0), hidden)

    def _side_above(self, leaves: Switches) -> Side:
        return Side(self._shared(self._beyond(leaves) - self.leaves), 1)

    def _with_hidden(self, gap: Gap, hops: tuple[int, ...], hidden: int) -> Filling | None:
        assert gap.before and gap.after
        ways = list(self._ways(gap, hops, hidden))
        if not ways:
            return None
        fits, places = ways[0]
        for other_fits, other_places in ways[1:]:
            fits = tuple(map(self._shared, map(frozenset.union, fits, other_fits)))
            places = tuple(a if a == b else NONE for a, b in zip(places, other_places, strict=True))
        tiers = (gap.before.tier, *map(self.tier, fits), gap.after.tier)
        # The first way has its hops earliest.
        reached = ways[0][1].index(hops[-1]) + 1 if hops else 0
        # A leaf bridges within its rack, and over the peer link of its MLAG pair.
        rest = tiers[max(reached, 0 if tiers[reached] else 1) : -1]
        arrived = reached == len(fits) or rest in ((1,), (1, 1))
        return Filling(fits, places, len(fits) + 1 if arrived else reached, tiers, hidden > 0)

    def _ways(
        self, gap: Gap, hops: tuple[int, ...], hidden: int
    ) -> Iterator[tuple[tuple[Switches, ...], tuple[int, ...]]]:
        """Try the hops at every choice of places. A trace that may simply have stopped, did."""
        assert gap.before and gap.after
        length = len(hops) + hidden
        for number, chosen in enumerate(combinations(range(length), len(hops)) if length else ()):
            hop_at = dict(zip(chosen, hops, strict=True))
            places = tuple(hop_at.get(place, NONE) for place in range(length))
            owners = tuple(None if hop == NONE else gap.hops[hop].owners for hop in places)
            if fits := self.fit(gap.before.around, owners, gap.after.around):
                yield fits, places
                if gap.last and number == 0:
                    return

    def _open_ended(self, gap: Gap) -> Filling:
        """Hops next to an unknown host may be outside the fabric, unless their address says not."""
        fits = [NOTHING] * len(gap.hops)
        places = list(range(len(gap.hops)))
        if gap.hops and all(hop.owners for hop in gap.hops):
            outside = Side(self.leaves, 0)
            closed = gap._replace(before=gap.before or outside, after=gap.after or outside)
            filling: Filling = self.fill(closed)
            if not (filling.unfit or (gap.last and gap.short)):
                return filling
        if gap.hops:
            at_a_leaf = not (gap.hops[-1].silent or gap.hops[-1].owners)
        else:  # a leaf may well have a host that the topology lacks
            known = gap.before if gap.last else gap.after
            at_a_leaf = known is not None and known.tier == 1 and not (gap.last and gap.after)
        if (at_a_leaf and not gap.short) if gap.last else (at_a_leaf or gap.hops):
            return Filling(tuple(fits), tuple(places), len(fits) + 1)
        return Filling((*fits, NOTHING), (*places, NONE), len(fits))


def unfit(gap: Gap) -> Filling:
    """Leave a gap's hops unplaced, and its two sides unjoined.

    But two switches a tier apart that answered one after the other have a cable between them,
    though the topology lacks it. Without it, its losses would be put down to other links.
    """
    if gap.before and gap.after and not gap.hops:
        low, high = sorted((gap.before.tier, gap.after.tier))
        if 0 < low == high - 1:
            return Filling((), (), 1, unfit=True)
    hops = (*range(len(gap.hops)), *[NONE] * (gap.last or not gap.hops))
    return Filling((NOTHING,) * len(hops), hops, len(gap.hops), unfit=True)


def _is_plausible(tiers: tuple[int, ...]) -> bool:
    """A flow goes up and then down. It crosses a peer link unseen only next to its host."""
    steps = [after - before for before, after in pairwise(tiers)]
    fallen = next((place for place, step in enumerate(steps) if step < 0), len(steps))
    return all(step <= 0 for step in steps[fallen:]) and (0 not in steps or 0 in tiers)

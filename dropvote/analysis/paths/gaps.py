"""Which switches can stand where a trace has a gap."""

from functools import lru_cache

import numpy as np

from dropvote.analysis.paths.fabric import FabricArrays

Switches = frozenset[int]
Gap = tuple[Switches | None, ...]  # for each hop, the switches that it may be, or None for any

_LONGEST_REST = 10  # hops from the end of a short trace to its destination
_CACHED = 1 << 16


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
        self._beyond = lru_cache(_CACHED // 16)(self._step)

    def _around(self, device: int) -> Switches:
        """Give the switches next to a device."""
        neighbours = self._fabric.neighbours(device)
        switches: Switches = self._shared(
            frozenset(neighbours[~self._fabric.is_host[neighbours]].tolist())
        )
        return switches

    def _step(self, switches: Switches) -> Switches:
        fabric = self._fabric
        reached = fabric.targets[fabric.links_from.of_all(np.fromiter(switches, np.int64))]
        beyond: Switches = self._shared(frozenset(reached[~fabric.is_host[reached]].tolist()))
        return beyond

    def _fit(self, first: Switches, gap: Gap, last: Switches) -> tuple[Switches, ...] | None:
        """Narrow each hop to the switches on a walk from one of `first` to one of `last`."""
        ahead = [first]
        behind = [last]
        for before, after in zip(gap[:-1], gap[:0:-1], strict=True):
            ahead.append(self._beyond(ahead[-1] if before is None else ahead[-1] & before))
            behind.append(self._beyond(behind[-1] if after is None else behind[-1] & after))
        fits = [
            forth & back if allowed is None else forth & back & allowed
            for forth, back, allowed in zip(ahead, reversed(behind), gap, strict=True)
        ]
        return tuple(map(self._shared, fits)) if all(fits) else None

    def fit_rest(self, first: Switches, gap: Gap, last: Switches) -> tuple[Switches, ...] | None:
        """As `fit`, with as few more hops after the gap as it takes to reach one of `last`."""
        for more in range(0 if gap else 1, _LONGEST_REST):
            if fits := self.fit(first, gap + (None,) * more, last):
                return fits
        return None

"""Choosing the place of a trouble."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np
from numpy.random import Generator

from dropvote.errors import UserError
from dropvote.faults import Kind, Subject
from dropvote.simulator.fabric import Fabric, Mask, Numbers
from dropvote.simulator.scenario import Trouble

Names = tuple[Subject, ...]  # for one thing. Any of them is right, and the first is the best.


@dataclass
class Site:
    """Where a trouble falls. It keeps clear of the devices that other troubles have taken."""

    fabric: Fabric
    trouble: Trouble
    rng: Generator
    taken: set[int] = field(default_factory=set)

    def devices(self, among: Iterable[int]) -> Numbers:
        chosen = self._choose(np.setdiff1d(list(among), list(self.taken)))
        self.take(chosen)
        return chosen

    def hosts(self, such_that: Callable[[Numbers], Mask] | None = None) -> Numbers:
        hosts = np.arange(self.fabric.clos.hosts)
        chosen = self.devices(hosts[such_that(hosts)] if such_that else hosts)
        self.taken.update(self.fabric.targets[chosen].tolist())
        return chosen

    def links(self) -> Numbers:
        """Choose links on different cables."""
        fabric = self.fabric
        links = self.rng.permutation(fabric.links_at(self.trouble.where))
        links = links[np.unique(links % fabric.cables, return_index=True)[1]]
        ends = np.c_[fabric.sources[links], fabric.targets[links]]
        chosen = self._choose(links[~np.isin(ends, list(self.taken)).any(axis=1)])
        self.take(np.r_[fabric.sources[chosen], fabric.targets[chosen]])
        return chosen

    def take(self, devices: Numbers) -> None:
        """Take devices, and the hosts of those that are ToRs."""
        racks = self.fabric.targets[: self.fabric.clos.hosts]
        self.taken.update(devices.tolist(), np.flatnonzero(np.isin(racks, devices)).tolist())

    def mask(self, links: Numbers) -> Mask:
        mask = np.zeros(self.fabric.clos.links + 1, bool)
        mask[links] = True
        return mask

    def into(self, devices: Numbers) -> Mask:
        return np.append(np.isin(self.fabric.targets, devices), False)

    def out_of(self, devices: Numbers) -> Mask:
        return np.append(np.isin(self.fabric.sources, devices), False)

    def named(self, kind: Kind, devices: Numbers) -> tuple[Names, ...]:
        return tuple((Subject(kind, self.fabric.names[device]),) for device in devices)

    def cables(self, links: Numbers, both_ways: bool = False) -> tuple[Names, ...]:
        return tuple((Subject.link(*self.fabric.link(link), both_ways),) for link in links)

    def turned(self, links: Numbers) -> Numbers:
        return (links + self.fabric.cables) % (2 * self.fabric.cables)

    def _choose(self, among: Numbers) -> Numbers:
        if self.trouble.count > len(among):
            raise UserError(
                f"Cannot place {self.trouble.count} of the trouble {self.trouble.kind}: the fabric "
                f"has room for {len(among)}. Ask for a larger fabric."
            )
        return self.rng.choice(among, self.trouble.count, replace=False)

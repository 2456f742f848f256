"""The shape of a three-tier Clos, in the paper's terms."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Clos:
    """Each ToR is cabled to every tier-1 switch of its pod, and those to every tier-2 switch.

    The defaults are the fabric of the paper's simulations.
    """

    pods: int = 2  # n_pod
    tors: int = 20  # n0, in each pod
    tier1: int = 8  # n1, in each pod
    tier2: int = 10  # n2
    hosts_per_tor: int = 40  # H

    @property
    def racks(self) -> int:
        return self.pods * self.tors

    @property
    def hosts(self) -> int:
        return self.racks * self.hosts_per_tor

    @property
    def links(self) -> int:
        """Count the directed links."""
        return 2 * (self.hosts + self.racks * self.tier1 + self.pods * self.tier1 * self.tier2)

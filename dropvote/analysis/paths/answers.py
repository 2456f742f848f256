"""Untidy traces as flat arrays, less the hops that stand for no further switch."""

import numpy as np

from dropvote.analysis.paths.fabric import FabricArrays, link_ends, link_keys
from dropvote.analysis.paths.gaps import Gaps
from dropvote.arrays import NONE, Ints, Mask, look_up, numbered, spans
from dropvote.evidence import Table


class Answers:
    """Each trace is a run of places: its sender, its hops and its destination.

    A place has a `node` if it is known to be one device. If not, it has the number of an
    `address`, or NONE for a silent hop. Arrays by address have one more element, for NONE.
    """

    def __init__(
        self,
        flows: Table,
        nodes: Ints,
        lengths: Ints,
        fabric: FabricArrays,
        gaps: Gaps,
    ) -> None:
        self._fabric = fabric
        self.node, self.trace = nodes, np.repeat(np.arange(len(flows)), lengths)
        self._measure()
        names = np.empty(len(nodes), np.int64)
        names[self.starts], names[self.ends] = flows.src, flows.destination
        names[self.is_hop] = flows.hops
        unknown = (nodes == NONE) & (names != NONE)
        self.address = np.full(len(nodes), NONE)
        addresses, self.address[unknown] = numbered(names[unknown])
        self.addresses: list[str] = flows.addressed(addresses)
        self.repeated = np.zeros(len(nodes), bool)

        self.arrived = self._drop_hosts()
        self.repeated[1:] = (self.address[1:] == self.address[:-1]) & self.is_hop[:-1]
        self.repeated &= self.address != NONE
        self.owners = [*map(fabric.switches_at.get, self.addresses), None]
        self.is_unlisted: Mask = np.array([owners is None for owners in self.owners])
        self.is_unlisted[NONE] = False
        listed = self.is_hop & ((self.node != NONE) | (self.address != NONE))
        listed &= ~self.is_unlisted[self.address]
        self.has_listed_hop: Mask = np.logical_or.reduceat(listed, self.starts)
        self._place_gateways(gaps)
        self._drop_repeats()

    def _measure(self) -> None:
        lengths = np.bincount(self.trace)
        self.ends = np.cumsum(lengths) - 1
        self.starts = self.ends - lengths + 1
        self.hop_counts = lengths - 2
        self.is_hop = np.ones(len(self.trace), bool)
        self.is_hop[self.starts] = self.is_hop[self.ends] = False

    def _drop(self, places: Ints) -> None:
        if len(places):
            self.node, self.trace, self.address, self.repeated = (
                np.delete(column, places)
                for column in (self.node, self.trace, self.address, self.repeated)
            )
            self._measure()

    def _drop_hosts(self) -> Mask:
        """Take out the answers of the two ends, and mark the traces that got to the far one.

        A host answers for itself, or as the router of its containers. In the middle of a trace a
        router has borrowed its address, as some first hops do, and is as good as silent.
        """
        hosts = np.append(look_up(self._fabric.device_at, self.addresses), NONE)
        last = self.ends - 1
        device = np.maximum(self.node, hosts[self.address])
        arrived: Mask = (device[last] == device[self.ends]) & (self.hop_counts > 1)
        arrived &= (device[last] != NONE) | (self.address[last] == self.address[self.ends])
        self._drop(last[arrived])
        self._take_host(self.starts, self.starts + 1, self.ends, hosts)
        arrived |= self._take_host(self.ends, self.ends - 1, self.starts, hosts)
        borrowed = (hosts[self.address] != NONE) | (
            self.address == self.address[self.ends][self.trace]
        )
        self.address[borrowed & self.is_hop] = NONE
        return arrived

    def _take_host(self, ends: Ints, beside: Ints, other_ends: Ints, hosts: Ints) -> Mask:
        host, known = hosts[self.address[beside]], self.node[ends]
        taken: Mask = self.is_hop[beside] & (host != NONE) & (host != self.node[other_ends])
        taken &= (known == NONE) | ((known == host) & (self.hop_counts > 1))
        self.node[ends[taken]] = host[taken]
        self._drop(beside[taken])
        return taken

    def _place_gateways(self, gaps: Gaps) -> None:
        """Take a gateway's address, at either end of a trace, for the leaf of the host there.

        An address that the topology lacks is a gateway's if some trace goes on from it as its
        first hop. Many leaves may answer from it.
        """
        several = self.hop_counts > 1
        self.is_gateway = np.zeros(len(self.owners), bool)
        self.is_gateway[self.address[self.starts[several] + 1]] = True
        self.is_gateway &= self.is_unlisted
        self.is_passed = np.zeros(len(self.owners), bool)  # some trace goes on from it
        self.is_passed[self.address[:-1][self.is_hop[:-1] & self.is_hop[1:]]] = True

        firsts, lasts = self.starts[self.hop_counts > 0], self.ends[several]
        places, hosts = np.append(firsts + 1, lasts - 1), self.node[np.append(firsts, lasts)]
        self.at_leaf = np.zeros(len(self.node), bool)
        self.at_leaf[places] = self.is_gateway[self.address[places]]
        leaves = np.append(self._fabric.only_switch, NONE)[hosts]
        open_ = (leaves != NONE) & (self.address[places] != NONE)
        places, leaves = places[open_], leaves[open_]
        pairs, pair = numbered(link_keys(self.address[places], leaves))
        owns = [
            leaf in owners and gaps.tier(owners) == 1 if (owners := self.owners[address]) else False
            for address, leaf in zip(*(column.tolist() for column in link_ends(pairs)), strict=True)
        ]
        placed = np.array(owns, bool)[pair] | self.at_leaf[places]
        places = places[placed]
        self.node[places] = leaves[placed]
        self.repeated[places - 1] |= self.repeated[places]

    def _drop_repeats(self) -> None:
        """Keep one answer of a switch that gave several, and no silence between them."""
        heard = np.flatnonzero((self.node != NONE) | (self.address != NONE) | ~self.is_hop)
        before, after = heard[:-1], heard[1:]
        again = (self.node[before] == self.node[after]) & (self.node[after] != NONE)
        again &= self.is_hop[before] & self.is_hop[after]
        dropped = spans(before[again] + 1, (after - before)[again])
        self.at_leaf = np.delete(self.at_leaf, dropped)
        self._drop(dropped)

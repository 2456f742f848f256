"""An epoch's flows by the links that they crossed: the routing matrix that every method reads."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dropvote.analysis.paths.fabric import FabricArrays, link_ends, link_keys
from dropvote.analysis.paths.lookup import is_plain
from dropvote.arrays import (
    NONE,
    Floats,
    Index,
    Ints,
    Mask,
    Runs,
    changes,
    find,
    numbered,
    order,
    spans,
)
from dropvote.evidence import Table
from dropvote.topology import Link


class UnknownHop(NamedTuple):
    """A place on a path that is not known to be one device of the topology."""

    address: str | None  # what it answered from, which stands as its name; None if silent
    fits: frozenset[int]  # the switches that it may be


class UnknownHops:
    """Numbers an epoch's unknown hops, on from the last device."""

    def __init__(self, devices: int) -> None:
        self.hops: list[UnknownHop] = []
        self._devices = devices
        self._nodes: dict[str | frozenset[int], int] = {}

    def named(self, address: str, fits: frozenset[int] = frozenset()) -> int:
        return self._node(address, UnknownHop(address, fits))

    def unnamed(self, fits: frozenset[int]) -> int:
        """Give the node for any one of some switches, which is NONE if there are none."""
        if len(fits) > 1:
            return self._node(fits, UnknownHop(None, fits))
        return min(fits, default=NONE)

    def _node(self, key: str | frozenset[int], hop: UnknownHop) -> int:
        if key not in self._nodes:
            self._nodes[key] = self._devices + len(self.hops)
            self.hops.append(hop)
        return self._nodes[key]


@dataclass
class Walks:
    """Paths from host to host, as runs in one array of nodes.

    A node is a device's number, or a hop's, counted on from the last device, or NONE.
    """

    nodes: Ints
    flows: Ints  # whose each walk is
    starts: Ints
    lengths: Ints  # in nodes
    answered: Ints  # the place of the last node that the trace vouches for

    def some(self, rows: Mask) -> "Walks":
        columns = self.flows, self.starts, self.lengths, self.answered
        return Walks(self.nodes, *(column[rows] for column in columns))


class _Entries(NamedTuple):
    flow: Ints
    key: Ints  # of the link
    crossings: Ints  # that vote
    beyond: Ints  # how far past the trace's last answer the link starts


class Routes:
    """One entry for each flow and link on its path, in order of flow.

    Only the links that some flow crossed are numbered. A link with a silent end stands for all
    the cables that fit there: it can explain a flow, but it gets no vote.
    """

    def __init__(
        self,
        flows: Table,
        fabric: FabricArrays,
        unknown_hops: list[UnknownHop],
        walks: Walks,
        detours: Walks,
        heard: Ints,
        unfit: Mask,
    ) -> None:
        """`detours` are the other ways that flows with an uncertain trace may have gone.

        `heard` has a node for each answer to a probe, and none for a hop that was filled in.
        `unfit` marks the flows whose trace contradicts the topology.
        """
        self.unfit = unfit
        self.flows, self.fabric, self.unknown_hops, self.walks = flows, fabric, unknown_hops, walks
        self.size = len(flows)
        silent = np.fromiter((hop.address is None for hop in unknown_hops), bool)
        # The last element answers for NONE.
        self.is_named: Mask = np.concatenate([np.ones(fabric.size, bool), ~silent, [False]])
        self.answers = np.roll(np.bincount(heard + 1, minlength=len(self.is_named)), -1)
        self.answers[NONE] = 0

        self.hops = np.zeros(self.size, np.int64)  # h, the links of each flow's whole path
        self.hops[walks.flows] = walks.lengths - 1
        self.senders, self.receivers = np.full((2, self.size), NONE)
        self.senders[walks.flows] = walks.nodes[walks.starts]
        self.receivers[walks.flows] = walks.nodes[walks.starts + walks.lengths - 1]
        self.plain = is_plain(flows)  # its links needed only a look-up
        self.complete: Mask = self.plain.copy()
        rest = self._entries(walks.some(~self.plain[walks.flows]), detours)
        plain = flows.links
        if len(plain) > self.hops @ self.plain:
            plain = plain[np.repeat(self.plain, flows.hop_count + 1)]
        plain_link, rest_link = self._number_links(plain, rest.key)

        lengths = self.hops * self.plain + np.bincount(rest.flow, minlength=self.size)
        self.by_flow = Runs(lengths)
        self.flow = np.repeat(np.arange(self.size), lengths)
        self.link, self._rest, self._crossings = plain_link, np.empty(0, np.int64), rest.crossings
        # The trace got to this link and no further, or it did not get so far.
        self.stopped, self.unreached = np.zeros((2, len(self.flow)), bool)
        if len(rest.flow):
            in_plain = np.repeat(self.plain, lengths)
            self._rest, self.link = np.flatnonzero(~in_plain), np.empty(len(self.flow), np.int64)
            self.link[in_plain], self.link[self._rest] = plain_link, rest_link
            self.stopped[self._rest], self.unreached[self._rest] = rest.beyond == 0, rest.beyond > 0

    def _entries(self, walks: Walks, detours: Walks) -> _Entries:
        """Give the entries of the flows that are not plain, and mark those that are `complete`."""
        flow, keys, beyond = self._steps(walks)
        votable = self._is_named(keys) & (beyond <= 0)
        whole = np.bincount(flow[votable & (beyond < 0)], minlength=self.size)
        self.complete[walks.flows] = (whole == self.hops)[walks.flows]
        if len(detours.flows):
            other_flow, other_keys, _ = self._steps(detours)
            flow, keys = np.concatenate([flow, other_flow]), np.concatenate([keys, other_keys])
            votable = np.concatenate([votable, np.zeros(len(other_flow), bool)])
            beyond = np.concatenate([beyond, np.full(len(other_flow), -1)])

        # A routing loop crosses a link twice. That is one entry, with both shares of the vote.
        links, link = numbered(keys)
        pairs = flow * len(links) + link
        rising = order(pairs)
        firsts = np.flatnonzero(changes(pairs[rising]))
        crossings = np.add.reduceat(votable[rising].astype(np.int64), firsts)
        kept = rising[firsts]
        return _Entries(flow[kept], keys[kept], crossings, beyond[kept])

    def _number_links(self, listed: Ints, keys: Ints) -> tuple[Ints, Ints]:
        """Number links in order of their ends. Some are given as the fabric's, and some by key."""
        crossed = np.zeros(len(self.fabric.keys), bool)
        crossed[listed] = True
        cabled = np.flatnonzero(crossed)
        self.keys, numbers = numbered(np.append(self.fabric.keys[cabled], keys))
        self.link_count = len(self.keys)
        self.sources, self.targets = link_ends(self.keys)
        self.is_definite = self._is_named(self.keys)
        self.cabled = find(self.fabric.keys, self.keys)  # the fabric's number, or NONE
        number_of = np.empty(len(crossed), np.int64)
        number_of[cabled] = numbers[: len(cabled)]
        return number_of.take(listed), numbers[len(cabled) :]

    @cached_property
    def vote(self) -> Floats:
        """Each entry's share of its flow's vote."""
        return self.votes_of(self.size)

    def votes_of(self, flows: int) -> Floats:
        """The same for the entries of so many first flows."""
        crossings = np.ones(self.by_flow.counts[:flows].sum())
        theirs = self._rest < len(crossings)
        crossings[self._rest[theirs]] = self._crossings[theirs]
        flow = self.flow[: len(crossings)]
        # As in the paper, a connection that was never established has no vote.
        votes: Floats = crossings * ~self.flows.unanswered[flow] / self.hops[flow]
        return votes

    def _steps(self, walks: Walks) -> tuple[Ints, Ints, Ints]:
        """Give each step's flow, its link, and how far past the trace's last answer it starts."""
        steps = walks.lengths - 1
        places = spans(walks.starts, steps)
        sources, targets = walks.nodes[places], walks.nodes[places + 1]
        real = (sources != NONE) & (targets != NONE) & (sources != targets)
        beyond = places - np.repeat(walks.starts + walks.answered, steps)
        return np.repeat(walks.flows, steps)[real], link_keys(sources, targets)[real], beyond[real]

    def _is_named(self, keys: Ints) -> Mask:
        sources, targets = link_ends(keys)
        return self.is_named[sources] & self.is_named[targets]

    @cached_property
    def by_link(self) -> Index:
        return Index(self.link, self.link_count)

    @cached_property
    def counts(self) -> Ints:
        """Each flow's retransmissions. A path that came alone stands for one."""
        return np.maximum(self.flows.count, 1).astype(np.int64)

    @cached_property
    def visits(self) -> tuple[Ints, Ints]:
        """The flows and nodes of every pass through a named switch, in order of walk."""
        walks = self.walks
        inner = np.maximum(np.minimum(walks.lengths - 2, walks.answered), 0)
        flows, nodes = np.repeat(walks.flows, inner), walks.nodes[spans(walks.starts + 1, inner)]
        named = self.is_named[nodes]
        return flows[named], nodes[named]

    @cached_property
    def aliases_of(self) -> dict[int, list[int]]:
        """The unknown hops that each switch may be."""
        aliases_of: dict[int, list[int]] = {}
        for node, hop in enumerate(self.unknown_hops, self.fabric.size):
            for switch in hop.fits:
                aliases_of.setdefault(switch, []).append(node)
        return aliases_of

    def fits(self, node: int) -> frozenset[int]:
        """Give the devices that a node may be."""
        if node < self.fabric.size:
            return frozenset([node])
        return self.unknown_hops[node - self.fabric.size].fits

    def name(self, node: int) -> str:
        if node < self.fabric.size:
            return self.fabric.names[node]
        return self.unknown_hops[node - self.fabric.size].address or "?"

    def node(self, name: str | None) -> int:
        """Give the device of this name, or the unknown hop of this address, or NONE."""
        return self.fabric.numbers.get(name or "", self._by_address.get(name or "", NONE))

    @cached_property
    def _by_address(self) -> dict[str, int]:
        hops = enumerate(self.unknown_hops, self.fabric.size)
        return {hop.address: node for node, hop in hops if hop.address}

    def link_name(self, link: int) -> Link:
        return self.name(int(self.sources[link])), self.name(int(self.targets[link]))

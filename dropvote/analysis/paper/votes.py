"""The paper's votes, and its Algorithm 1."""

import heapq
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dropvote.analysis.paths.lookup import is_plain
from dropvote.analysis.paths.routes import Routes
from dropvote.arrays import Floats, Ints, changes, distinct, numbered, sums
from dropvote.evidence import Table

_LONGEST = 1 << 16  # more than the links of any path
_DIGITS = 7  # votes are compared at this precision, so that six sixths equal four quarters

# Given a link just taken and the votes left on it: the links that owe it votes, and how many.
Adjustment = Callable[[int, float], tuple[Ints, Floats]]


class Election(NamedTuple):
    """The outcome of Algorithm 1."""

    taken: list[int]
    adjusted: Floats  # each link's votes when it was taken, or else at the end


def comparable(votes: Floats) -> Floats:
    return votes.round(_DIGITS)


class VoteSums(NamedTuple):
    """How many plain paths of each length cross each link. Whole numbers add up in any order."""

    keys: Ints  # the fabric's number of a link, and a length
    paths: Ints

    @classmethod
    def of(cls, flows: Table) -> "VoteSums":
        lengths = flows.hop_count.astype(np.int64) + 1
        lengths = np.repeat(
            lengths * (is_plain(flows) & ~flows.unanswered), lengths * (len(flows.links) > 0)
        )
        keys = np.sort((flows.links.astype(np.int64) * _LONGEST + lengths)[lengths > 0])
        firsts = np.flatnonzero(changes(keys))
        return cls(keys[firsts], np.diff(firsts, append=len(keys)))

    @classmethod
    def total(cls, some: Sequence["VoteSums"]) -> "VoteSums":
        keys, paths = map(np.concatenate, zip(*some, strict=True))
        keys, key = numbered(keys)
        return cls(keys, sums(key, paths, len(keys)).astype(np.int64))


def link_votes(routes: Routes, plain: VoteSums) -> Floats:
    """Give each link 1/h from every path of h links that crosses it. The `plain` are summed."""
    links, lengths = np.divmod(plain.keys, _LONGEST)
    listed = sums(links, plain.paths / lengths, len(routes.fabric.keys) + 1)
    rest = ~routes.plain[routes.flow]
    return listed[routes.cabled] + sums(routes.link[rest], routes.vote[rest], routes.link_count)


def switch_votes(routes: Routes) -> tuple[Ints, Floats, Ints]:
    """Give each switch 1/s from every path of s switches: the switches, votes and flows."""
    flows, nodes = (each[~routes.flows.unanswered[routes.visits[0]]] for each in routes.visits)
    switches, switch = numbered(nodes)
    votes = sums(switch, 1 / (routes.hops[flows] - 1), len(switches))
    once = distinct(flows * len(switches) + switch) % max(len(switches), 1)
    return switches, votes, np.bincount(once, minlength=len(switches))


def exact_adjustment(routes: Routes) -> Adjustment:
    """Take back the very votes of the flows that crossed the link."""
    explained = np.zeros(routes.size, bool)

    def owed(link: int, votes: float) -> tuple[Ints, Floats]:
        entries = routes.by_link.of(link)
        flows = routes.flow[entries[routes.vote[entries] > 0]]
        flows = flows[~explained[flows]]
        explained[flows] = True
        entries = routes.by_flow.of_all(flows)
        return routes.link[entries], routes.vote[entries]

    return owed


def algorithm1(votes: Floats, threshold: float, owed: Adjustment) -> Election:
    """Take the most voted link and discount what others owe it, while it has its share of votes."""
    least = max(float(comparable(threshold * votes.sum())), 10.0**-_DIGITS)
    left, rounded = votes.copy(), comparable(votes)
    contenders = np.flatnonzero(rounded >= least)
    queue = list(zip((-rounded[contenders]).tolist(), contenders.tolist(), strict=True))
    heapq.heapify(queue)
    taken: dict[int, float] = {}
    while queue:
        queued, link = heapq.heappop(queue)
        now = float(comparable(left[link]))
        if now < least:
            continue
        if now != -queued:  # votes only fall, so a link's place is put right when it comes up
            heapq.heappush(queue, (-now, link))
            continue
        taken[link] = float(left[link])
        np.subtract.at(left, *owed(link, now))
    left[list(taken)] = list(taken.values())
    return Election(list(taken), np.maximum(left, 0))

"""Paths from traces that have a silent, hidden or unknown hop, or an early end."""

from collections.abc import Callable
from itertools import chain, pairwise

import numpy as np

from dropvote.analysis.paths.answers import Answers
from dropvote.analysis.paths.fabric import FabricArrays, link_ends, link_keys
from dropvote.analysis.paths.gaps import NOTHING, Filling, Gap, Gaps, Hop, Switches, unfit
from dropvote.analysis.paths.routes import UnknownHops, Walks
from dropvote.arrays import NONE, Ints, Mask, distinct, numbered, spans


class Repair:
    """Fills the gaps of all traces at once. Each distinct gap is worked out only once.

    A step leads from one known place of a trace to the next. A trace's destination has a step
    too, which leads nowhere.
    """

    def __init__(
        self,
        answers: Answers,
        fabric: FabricArrays,
        gaps: Gaps,
        stopped_short: Callable[[], Mask],
    ) -> None:
        """`stopped_short` marks the traces that others show to have ended early. It is slow."""
        self._answers, self._fabric, self._gaps = answers, fabric, gaps
        self._places = places = np.flatnonzero((answers.node != NONE) | ~answers.is_hop)
        self._trace = answers.trace[places]
        self._firsts = np.searchsorted(places, answers.starts)
        self._lasts = np.searchsorted(places, answers.ends) - 1
        self._before = answers.node[places]
        self._after = np.roll(self._before, -1)
        self._hop_counts = np.diff(places, append=len(answers.node)) - 1
        self._tiers = np.append(fabric.tiers, NONE)

        self._cabled = fabric.links(self._before, self._after) != NONE
        is_gap = (self._hop_counts > 0) | ~self._cabled
        is_gap[self._lasts + 1] = False
        steps = np.flatnonzero(is_gap)
        questions, question = self._distinct_gaps(steps, self._short(stopped_short))
        # The last filling, for NONE, is that of a step with no gap.
        self._fillings = [*map(gaps.fill, questions), Filling((), (), 1)]
        self._filling = np.full(len(places), NONE)
        self._filling[steps] = question
        self._refuse_valleys(questions)

    def walks(self, flows: Ints, unknown: UnknownHops, heard: Ints) -> tuple[Walks, Ints]:
        """Give the walks, and the node of each answer. `heard` has those of the other traces."""
        answers, filling = self._answers, self._filling
        sizes = np.array([len(each.fits) for each in self._fillings])
        counts = sizes[filling]
        offsets = np.cumsum(counts + 1) - counts - 1
        entries = spans((np.cumsum(sizes) - sizes)[filling], counts)
        hop = np.fromiter(chain.from_iterable(f.hops for f in self._fillings), np.int64)[entries]
        place = np.repeat(self._places + 1, counts) + hop
        address = np.where(hop == NONE, NONE, answers.address[place])
        filled = self._nodes(entries, address, unknown)

        nodes = np.empty(len(counts) + len(entries), np.int64)
        nodes[offsets], nodes[spans(offsets + 1, counts)] = self._before, filled
        strangers = np.flatnonzero(self._before == NONE)
        addresses, which = numbered(answers.address[self._places[strangers]])
        named = [unknown.named(answers.addresses[number]) for number in addresses.tolist()]
        nodes[offsets[strangers]] = np.array(named, np.int64)[which]

        starts, ends = offsets[self._firsts], offsets[self._lasts + 1]
        answered = offsets[self._lasts] - starts + self._of(lambda f: f.reached)[self._lasts]
        answered = np.where(answers.arrived, ends - starts, answered)
        walks = Walks(nodes, flows, starts, ends - starts + 1, answered)
        heard = np.concatenate([heard, answers.node[answers.is_hop], filled[address != NONE]])
        self._pass_bridges(walks, unknown, heard)
        return walks, heard

    def unfit(self) -> Mask:
        """Mark the traces that contradict the topology, or that it cannot make sense of."""
        answers, lasts = self._answers, self._lasts
        marked = np.logical_or.reduceat(self._of(lambda f: f.unfit), self._firsts)
        last = np.where(self._hop_counts[lasts] > 0, answers.address[answers.ends - 1], NONE)
        unlisted = answers.is_unlisted[last]
        # Too few hops, of unknown addresses, and no sign that the trace was cut short.
        doubtful = unlisted & ~(answers.is_passed | answers.is_gateway)[last]
        marked |= self._of(lambda f: f.hidden)[lasts] & doubtful
        # Nothing but unknown addresses, as if the topology were another fabric's.
        unlisted_host = np.minimum(self._before[self._firsts], self._after[lasts]) == NONE
        foreign = unlisted_host & ~answers.has_listed_hop & (answers.hop_counts > 1)
        # A sender that neither its address nor its agent's name finds, in a rack that lists hosts.
        first = np.where(self._before[self._firsts] == NONE, self._after[self._firsts], NONE)
        either: Mask = marked | foreign | np.append(self._fabric.has_hosts, False)[first]
        return either

    def _of(self, field: Callable[[Filling], int]) -> Ints:
        """Give a field of each step's filling."""
        values: Ints = np.array(list(map(field, self._fillings)))[self._filling]
        return values

    def _short(self, stopped_short: Callable[[], Mask]) -> Mask:
        """Mark the last steps that end early, of those where the topology cannot tell."""
        lasts, tiers = self._lasts, self._tiers[self._before]
        come_down = (lasts > self._firsts) & (tiers[lasts - 1] > 1)
        doubted = (self._hop_counts[lasts] > 0) | ((tiers[lasts] == 1) & ~come_down)
        doubted &= (self._before[lasts] == NONE) | (self._after[lasts] == NONE)
        doubted &= ~self._answers.arrived
        short = np.zeros(len(self._places), bool)
        if doubted.any():
            short[lasts] = doubted & stopped_short()
        return short

    def _distinct_gaps(self, steps: Ints, short: Mask) -> tuple[list[Gap], Ints]:
        """Give the distinct gaps in order of first appearance, and each step's among them."""
        gaps, before, after = self._gaps, self._before[steps], self._after[steps]
        by_a_host = (self._tiers[before] < 1) | (self._tiers[after] < 1)
        is_last = np.zeros(len(self._places), bool)
        is_last[self._lasts] = True
        near, far = gaps.side_numbers(before, by_a_host), gaps.side_numbers(after, by_a_host)
        flags = self._cabled[steps], is_last[steps], short[steps]
        starts, counts = self._places[steps] + 1, self._hop_counts[steps]
        hops, kind = self._kinds_of_hop()

        key = link_keys(near + 1, far + 1) * 8 + 4 * flags[0] + 2 * flags[1] + flags[2]
        key = numbered(key)[1]
        for offset in range(counts.max(initial=0)):
            longer = np.flatnonzero(counts > offset)
            extended = key[longer] * len(hops) + kind[starts[longer] + offset]
            key[longer] = key.max() + 1 + numbered(extended)[1]
        first = np.full(key.max(initial=0) + 1, len(key))
        np.minimum.at(first, key, np.arange(len(key)))
        examples, question = numbered(first[key])

        sides = [*gaps.sides, None]
        columns = (column[examples].tolist() for column in (near, starts, counts, far, *flags))
        return [
            Gap(sides[a], tuple([hops[k] for k in kind[at : at + count].tolist()]), sides[b], *rest)
            for a, at, count, b, *rest in zip(*columns, strict=True)
        ], question

    def _kinds_of_hop(self) -> tuple[list[Hop], Ints]:
        """Number the hops by what they may be. All addresses that the topology lacks are alike."""
        answers = self._answers
        kinds = dict.fromkeys([None, self._gaps.leaves, *answers.owners])
        numbers = {owners: number for number, owners in enumerate(kinds, 1)}
        kind = np.array([numbers[owners] for owners in answers.owners])[answers.address]
        kind[answers.at_leaf] = numbers[self._gaps.leaves]
        kind[answers.address == NONE] = 0
        hops = [
            Hop(owners, number == 0, repeated)
            for number, owners in enumerate([None, *kinds])
            for repeated in (False, True)
        ]
        return hops, 2 * kind + answers.repeated

    def _refuse_valleys(self, questions: list[Gap]) -> None:
        """Take back hidden switches that would send a flow down and up again.

        With those, any trace could be made to fit a topology that is out of date.
        """
        hidden = self._of(lambda f: f.hidden)
        if not hidden.any():
            return
        rise = np.where(
            self._filling == NONE, self._tiers[self._after] - self._tiers[self._before], 0
        )
        rise[self._lasts + 1] = 0
        rises = (rise > 0) | self._of(lambda f: any(a < b for a, b in pairwise(f.tiers)))
        falls = (rise < 0) | self._of(lambda f: any(a > b for a, b in pairwise(f.tiers)))
        earlier_falls = np.cumsum(falls) - falls
        fallen = earlier_falls > earlier_falls[self._firsts][self._trace]
        valley = np.logical_or.reduceat(rises & fallen, self._firsts)
        steps = np.flatnonzero(hidden & valley[self._trace])
        refused, which = numbered(self._filling[steps])
        self._filling[steps] = len(questions) + which
        self._fillings[-1:-1] = [unfit(questions[number]) for number in refused.tolist()]

    def _nodes(self, entries: Ints, address: Ints, unknown: UnknownHops) -> Ints:
        """Give a node for each filled place, from its entry among all the fillings' places.

        An unlisted address stands as a name, unless it may be more than one switch's: it is a
        leaf's, or it is seen in places that no one switch fits.
        """
        answers = self._answers
        sets: dict[Switches, int] = {}
        each = chain.from_iterable(filling.fits for filling in self._fillings)
        fitting = np.fromiter((sets.setdefault(fits, len(sets)) for fits in each), np.int64)
        address = np.where(answers.is_unlisted[address], address, NONE)
        pairs, pair = numbered(link_keys(address + 1, fitting[entries]))
        listed = list(sets)
        places = [
            (number - 1, listed[fits])
            for number, fits in zip(*(column.tolist() for column in link_ends(pairs)), strict=True)
        ]
        common: dict[int, Switches] = {}
        for number, fits in places:
            if number != NONE and fits:
                common[number] = common.get(number, fits) & fits

        def node(number: int, fits: Switches) -> int:
            if len(fits) == 1:
                return min(fits)
            if number == NONE or (
                fits
                and (answers.is_gateway[number] or self._gaps.tier(fits) == 1 or not common[number])
            ):
                return unknown.unnamed(fits)
            return unknown.named(answers.addresses[number], common.get(number, NOTHING))

        nodes: Ints = np.array([node(*place) for place in places], np.int64)[pair]
        return nodes

    def _pass_bridges(self, walks: Walks, unknown: UnknownHops, heard: Ints) -> None:
        """A leaf that only bridges never answers, so a trace does not stop for want of it.

        Such a leaf shows where its own hosts' traces begin above it.
        """
        firsts, lasts, tiers = self._firsts, self._lasts, self._tiers
        hidden = self._of(lambda f: f.hidden)
        skips = hidden[firsts] & (self._hop_counts[firsts] == 0) & (tiers[self._after[firsts]] > 1)
        if not skips.any():
            return
        own, far = walks.nodes[walks.starts + 1], walks.nodes[walks.starts + walks.lengths - 2]
        quiet, bridges = np.ones((2, self._fabric.size + len(unknown.hops) + 1), bool)
        quiet[heard] = quiet[NONE] = False
        for node in distinct(far[far >= self._fabric.size]).tolist():
            quiet[node] &= quiet[list(unknown.hops[node - self._fabric.size].fits)].all()
        bridges &= np.isin(np.arange(len(quiet)), own[skips]) & quiet
        but_the_leaf = hidden[lasts] & (walks.answered == walks.lengths - 3)
        walks.answered[but_the_leaf & quiet[far] & (skips | bridges[far])] += 2
        walks.answered[(walks.answered == 0) & bridges[own]] = 1

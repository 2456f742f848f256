"""What can be at fault, and the evidence for each: a link or a gap, and a switch."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from dropvote.analysis.arrays import NONE, Floats, Ints, Mask, best, distinct, numbered, sums
from dropvote.analysis.blame import constants as c
from dropvote.analysis.blame.layout import Layout
from dropvote.analysis.blame.likelihood import RATES, STEADY, UNEVEN, Likelihood, evidence
from dropvote.analysis.blame.observations import Observations
from dropvote.analysis.blame.traffic import Counts, Traffic
from dropvote.analysis.paths.fabric import link_keys


@dataclass
class Suspect:
    """A link or a switch that drops packets, with the evidence for it."""

    evidence: float
    rate: float  # the likeliest, roughly
    flows: Ints  # all that may have crossed it
    link: int = NONE
    switch: int = NONE
    curves: Floats | None = None  # L(p), for each shape of loss
    unevenness: float = 0.0  # the evidence for the uneven shape, less that for the steady
    gain: float = 0.0  # which ranks rivals
    congested: bool = False
    epochs: int = 1
    interval: tuple[float, float] | None = None  # of the rate, where it rests on several epochs


class Epoch:
    """All that stays the same through an epoch's search."""

    def __init__(self, seen: Observations) -> None:
        self.seen, self.routes = seen, seen.routes
        self.layout, self.likelihood = Layout(seen), Likelihood(seen)
        routes = self.routes
        # Past the end of a short trace, a link with a silent end is a mere possibility.
        self.weight: Floats = np.where(routes.unreached & ~routes.is_definite[routes.link], 0, 1.0)
        self._cut_down_busiest_pairs()
        density = np.where(seen.threshold > 0, 1 / np.maximum(seen.threshold, 1), 0)
        lossy = seen.lossy & seen.by_chance
        sampled = seen.clean_sample & seen.by_chance
        by_host = seen.traced_share[seen.host]
        # A column for each sum that a link needs of its flows. The first four are its Counts.
        self.columns: Floats = np.column_stack(
            [
                *(lossy, sampled, seen.stands_for, lossy * density),
                *(seen.lossy, seen.lossy * by_host, seen.lossy * seen.agent),
                *(seen.segments, seen.spurious),
            ]
        )
        order = routes.by_link.of_all(np.arange(routes.link_count))
        starts = np.append(0, np.cumsum(routes.by_link.counts))
        shape = (routes.link_count, routes.size)
        self.crossings = csr_array((self.weight[order], routes.flow[order], starts), shape)

        # Heartbeats give the very traffic of a host's own link.
        first = np.flatnonzero(routes.sources[routes.link] == routes.senders[routes.flow])
        hosts, links = seen.host[routes.flow[first]], routes.link[first]
        uplinks = np.ones(len(self.layout.tiers))
        uplinks[: routes.fabric.size] = routes.fabric.links_from.counts.clip(1)
        self.known_unseen = np.full(routes.link_count, np.nan)
        self.known_unseen[links] = np.where(seen.has_total & seen.measured, seen.unseen, np.nan)[
            hosts
        ]
        self.known_unseen /= np.where(routes.is_definite, uplinks[routes.sources], 1)

    def _cut_down_busiest_pairs(self) -> None:
        """Count a link's busiest pair of hosts as the next: the trouble may be their own."""
        routes = self.routes
        entries = np.flatnonzero(self.seen.lossy[routes.flow])
        pairs, pair = numbered(link_keys(routes.senders, routes.receivers))
        entries = entries[np.bincount(pair, self.seen.lossy)[pair[routes.flow[entries]]] > 1]
        keys, group = numbered(routes.link[entries] * len(pairs) + pair[routes.flow[entries]])
        if not len(keys):
            return
        link, flows = keys // len(pairs), sums(group, self.weight[entries], len(keys))
        busiest = best(link, np.arange(len(keys)), flows, routes.link_count)[link]
        is_busiest = busiest == np.arange(len(keys))
        on_link = sums(routes.link, self.weight * self.seen.lossy[routes.flow], routes.link_count)
        following = np.ones(routes.link_count)
        np.maximum.at(following, link[~is_busiest], flows[~is_busiest])
        alone = on_link[link] <= flows
        share = np.where(alone, 1, following[link]) / np.maximum(flows, 1)
        self.weight[entries] *= np.where(is_busiest, np.minimum(share, 1), 1)[group]

    def flows_over(self, links: Ints | list[int]) -> Ints:
        return distinct(self.routes.flow[self.routes.by_link.of_all(np.array(links, np.int64))])

    def flows_through(self, switch: int) -> Ints:
        routes = self.routes
        touching = np.isin(routes.sources, [switch, *routes.aliases_of.get(switch, ())])
        return self.flows_over(np.flatnonzero(touching | (routes.targets == switch)))


class Hypotheses:
    """The model as fitted with some suspects' flows set aside."""

    def __init__(self, epoch: Epoch, suspects: list[Suspect], aside: Mask) -> None:
        """`aside` marks flows that are never heard."""
        self.epoch, self.suspects, self._aside = epoch, suspects, aside
        routes, seen = epoch.routes, epoch.seen
        self._link_rates = {s.link: s.rate for s in suspects if s.link != NONE}
        # For each flow, the suspect links that it crosses, and the rate of a suspect switch.
        self._links_crossed, self._switch_rate = np.zeros((2, routes.size))
        covered = np.zeros(routes.link_count, bool)
        for suspect in sorted(suspects, key=lambda suspect: suspect.rate):
            if suspect.link == NONE:
                self._switch_rate[suspect.flows] = suspect.rate
                covered[np.concatenate(epoch.layout.links_at(suspect.switch))] = True
            else:
                self._links_crossed[suspect.flows] += 1
                covered[epoch.layout.aliases(suspect.link)] = True
        self.unexplained: Mask = (
            seen.traced & ~aside & (self._links_crossed + self._switch_rate == 0)
        )
        self.background = epoch.likelihood.fit(self.unexplained)
        columns = epoch.columns * self.unexplained[:, None]
        self._sums: Floats = epoch.crossings @ columns
        counts, fleet = Counts(*self._sums.T[:4]), Counts(*columns.sum(axis=0)[:4, None])
        self.traffic = Traffic(epoch.layout, counts, fleet, self.background.unseen, covered)

    def learn_unevenness(self, doubtful: list[Suspect]) -> None:
        links = np.array([s.link for s in doubtful if s.link != NONE], np.int64)
        heard = self._heard(links, np.zeros(len(links)))
        self.traffic.learn_unevenness(links, Counts(*(heard @ self.epoch.columns).T[:4]))

    @cached_property
    def leak(self) -> float:
        """The needless retransmissions that pass for losses, for each that a DSACK tells of."""
        seen = self.epoch.seen
        nervous = self.unexplained & (seen.spurious > 0)
        if not nervous.any():
            return 0.0
        lost, calm = seen.usual_losses(self.background.rate), self.unexplained & ~nervous
        rate = lost[calm].sum() / ((seen.segments + seen.stands_for)[calm].sum() + 1)
        if not seen.samples.any():
            rate = lost[calm].sum() / (seen.segments[calm].sum() + self.background.unseen)
        beyond = max(lost[nervous].sum() - rate * seen.segments[nervous].sum(), 0)
        return float((beyond + c.PRIOR_LOSSES) / (seen.spurious[nervous].sum() + 1))

    def links(self, least: float, new: bool = True) -> list[Suspect]:
        """Judge the suspect links again, and with `new` all others with the `least` evidence."""
        epoch = self.epoch
        rates = self._link_rates
        links = np.array(sorted({*rates, *(self._promising(least) if new else ())}), np.int64)
        own = np.array([rates.get(link, 0.0) for link in links.tolist()])
        heard = self._heard(links, own)
        curves, healthy, flows = self.curves(links, heard)
        weights = evidence(curves, healthy)
        gains = self._gains(links, heard, curves)
        found = []
        for at, link in enumerate(links.tolist()):
            shape = int(weights[at].argmax())
            weight = float(weights[at, shape]) if flows[at] > c.FEWEST_FLOWS - 0.01 else -np.inf
            if weight >= least or link in rates:
                curve, crossing = curves[at, shape], epoch.flows_over(epoch.layout.aliases(link))
                rate = float(RATES[1:][curve[1:].argmax()])
                uneven, gain = float(weights[at, UNEVEN] - weights[at, STEADY]), float(gains[at])
                found.append(Suspect(weight, rate, crossing, link, NONE, curves[at], uneven, gain))
        return found

    def _heard(self, links: Ints, rates: Floats) -> csr_array:
        """Give the flows of some links, of these `rates`, less those of the other suspects."""
        heard = self.epoch.crossings[links]
        flows, flows_of = heard.indices, np.diff(heard.indptr)
        own = np.repeat(np.isin(links, list(self._link_rates)), flows_of)
        far_worse = np.repeat(rates, flows_of) >= c.FAR_WORSE * self._switch_rate[flows]
        heard.data *= (self._links_crossed[flows] == own) & far_worse & ~self._aside[flows]
        return heard

    def _without(self, links: Ints, unheard: Mask) -> csr_array:
        heard = self.epoch.crossings[links]
        heard.data *= ~unheard[heard.indices]
        return heard

    def _seen_term(self, heard: csr_array) -> Floats:
        likelihood, ratios = self.epoch.likelihood, self.background.ratios
        shape = (heard.shape[0], likelihood.rows)
        rows = csr_array((heard.data, likelihood.row[heard.indices], heard.indptr), shape)
        term: Floats = rows @ ratios.reshape(len(ratios), -1)
        return term.reshape(-1, *ratios.shape[1:])

    def _gains(self, links: Ints, heard: csr_array, curves: Floats) -> Floats:
        """Rank rivals by the most of L(p), unbounded by the chance that a link is merely busy."""
        plain = self._plain(links, heard, self.traffic.rough_unseen(links))
        gains: Floats = (np.maximum(plain, curves).max(axis=2) - [0, c.UNEVEN_COST]).max(axis=1)
        return gains

    def _plain(self, links: Ints, heard: csr_array, unseen: Floats) -> Floats:
        """Give L(p) as if the unseen traffic were known."""
        unseen = np.fmin(self.epoch.known_unseen[links], unseen)
        plain: Floats = self._seen_term(heard) - unseen[:, None, None] * self.background.revealed
        return plain

    def curves(
        self, links: Ints, heard: csr_array, any_load: bool = False
    ) -> tuple[Floats, Floats, Floats]:
        """Give some links' L(p) for each shape, deviation if healthy, and lossy flows."""
        epoch, background = self.epoch, self.background
        *counted, flows, traced, modern, segments, spurious = (heard @ epoch.columns).T
        counts, traced = Counts(*counted), ((traced + 1e-9) / (flows + 1e-9))[:, None, None]
        if any_load:
            unseen = self.traffic.stays_unseen_at_any_load(counts, traced * background.revealed)
        else:
            unseen = self.traffic.stays_unseen(links, counts, traced * background.revealed)
        known = ~np.isnan(epoch.known_unseen[links])
        exactly = epoch.known_unseen[links[known], None, None] * background.certain
        unseen[known] = -traced[known] * exactly
        old, new = background.rates
        rate = (modern * new + (flows - modern) * old + background.rate) / (flows + 1)
        needless = spurious / (segments + self.traffic.rough_unseen(links))
        healthy = c.HEALTHY_SPREAD * rate + c.SPURIOUS_SPREAD * self.leak * needless
        return self._seen_term(heard) + unseen, healthy, flows

    def as_seen(self, links: Ints, rate: float) -> tuple[Floats, float]:
        """Give L(p) for some links together, whatever their traffic, and the segments seen on them.

        The links are judged as a fault of this `rate` would be, but with their own flows too.
        """
        heard = self._heard(links, np.full(len(links), rate))
        curves, _, _ = self.curves(links, heard, any_load=True)
        return curves.sum(axis=0), float((heard @ self.epoch.seen.segments).sum())

    def measure(self, suspect: Suspect) -> tuple[Floats, float]:
        """Give the L(p) from which to estimate a suspect's rate, and its segments in the epoch."""
        epoch, seen = self.epoch, self.epoch.seen
        links = np.array([suspect.link])
        if suspect.link == NONE:
            links = epoch.layout.links_at(suspect.switch)[1]
        curves = suspect.curves
        if curves is None or (not seen.measured and suspect.link != NONE):
            curves, _ = self.as_seen(links, suspect.rate)
        flows = suspect.flows
        unseen = self.traffic.rough_unseen(links).sum()
        if seen.samples[seen.host[flows]].all():
            unseen = seen.stands_for[flows].sum()
        if not np.isnan(known := epoch.known_unseen[links].sum()):
            unseen = known
        shape = UNEVEN if suspect.unevenness > c.UNEVEN_COST else STEADY
        return curves[shape], float(unseen + seen.segments[flows].sum())

    def rivals(self, suspects: list[Suspect]) -> dict[int, list[Suspect]]:
        """Give the other links that carry most of a suspect's losses, each with those suspects."""
        routes, lossy = self.epoch.routes, self.epoch.seen.lossy
        suspects = [s for s in suspects if s.link != NONE and s.epochs == 1]
        flows = [suspect.flows[lossy[suspect.flows]] for suspect in suspects]
        sizes, joined = (
            np.fromiter(map(len, flows), np.int64),
            np.concatenate([[], *flows]).astype(int),
        )
        places = np.repeat(np.repeat(np.arange(len(flows)), sizes), routes.by_flow.counts[joined])
        keys, key = numbered(
            places * routes.link_count + routes.link[routes.by_flow.of_all(joined)]
        )
        places, links = np.divmod(keys, routes.link_count)
        close = (np.bincount(key) >= c.BROAD * sizes[places]) & routes.is_definite[links]
        found: dict[int, list[Suspect]] = {}
        for place, link in zip(places[close].tolist(), links[close].tolist(), strict=True):
            if link not in self._link_rates and link != suspects[place].link:
                found.setdefault(link, []).append(suspects[place])
        return found

    def in_place_of(self, link: int, suspects: list[Suspect]) -> Suspect:
        """Judge a link as if some suspects were not there."""
        epoch, crossed = self.epoch, self._links_crossed.copy()
        for suspect in suspects:
            crossed[suspect.flows] -= suspect.link in self._link_rates
        links = np.array([link])
        heard = self._without(links, (crossed + self._switch_rate > 0) | self._aside)
        curves, healthy, _ = self.curves(links, heard)
        weight, gain = evidence(curves, healthy).max(), self._gains(links, heard, curves)[0]
        rate = RATES[1:][curves[0, STEADY, 1:].argmax()]
        flows = epoch.flows_over(epoch.layout.aliases(link))
        return Suspect(float(weight), float(rate), flows, link, curves=curves[0], gain=float(gain))

    def _promising(self, least: float) -> list[int]:
        """List the links that are suspect on a cheap view of their traffic, sure or unsure."""
        links = np.flatnonzero(self._sums[:, 4] > c.FEWEST_FLOWS - 0.01)
        seen = self._seen_term(self._heard(links, np.zeros(len(links))))[:, :, ::2]
        revealed, known = self.background.revealed[:, ::2], self.epoch.known_unseen[links]
        unseen = np.fmin(known, self.traffic.rough_unseen(links))
        traced = self._sums[links, 5] / self._sums[links, 4]
        sure = -(unseen * traced)[:, None, None] * revealed
        counts = Counts(*self._sums[links].T[:4])
        unsure = self.traffic.stays_unseen_at_any_load(counts, revealed)
        promising: list[int] = links[
            (seen + np.maximum(sure, unsure)).max(axis=(1, 2), initial=0) >= least + 2
        ].tolist()
        return promising

    def switches(self) -> list[Suspect]:
        """Judge the suspect switches again, and those at which several suspect links meet."""
        routes, tiers = self.epoch.routes, self.epoch.layout.tiers
        ends = Counter(
            int(end[link]) for link in self._link_rates for end in (routes.sources, routes.targets)
        )
        known = {suspect.switch for suspect in self.suspects} - {NONE}
        several = {n for n, count in ends.items() if count > 1 and tiers[n] and routes.is_named[n]}
        judged = [self._switch(switch) for switch in sorted(known | several)]
        return [s for s in judged if s.switch in known or s.evidence > 0]

    def _switch(self, switch: int) -> Suspect:
        """A switch drops on all of its links, so the loss must show on most of them, in and out."""
        epoch = self.epoch
        sides = epoch.layout.links_at(switch)
        cleared = Suspect(-np.inf, RATES[1], np.empty(0, np.int64), switch=switch)
        lossy, load = self._lossy_anywhere, epoch.layout.load
        most = c.BROAD * epoch.layout.through[switch]
        if any(len(links) < 2 or load[links] @ lossy[links] < most for links in sides):
            return cleared
        own, unheard = set(np.concatenate(sides).tolist()), self._aside.copy()
        rate = next((s.rate for s in self.suspects if s.switch == switch), 0.0)
        for other in self.suspects:
            if other.switch != switch and (
                other.link not in own or 0 < c.FAR_WORSE * rate <= other.rate
            ):
                unheard[other.flows] = True
        results, worst = [], []
        for links in sides:
            heard = self._without(links, unheard)
            plain = self._plain(links, heard, self.traffic.unseen[links])[:, STEADY]
            faint = max(int(plain.sum(axis=0).argmax()) - 4, 1)  # a quarter of the likeliest rate
            ranks = np.argsort(-plain.max(axis=1) / load[links], kind="stable")
            few = max(int((load[links[ranks]].cumsum() <= most / 2).sum()), 1)
            results.append((links, heard))
            worst.append((epoch.flows_over(links[ranks[:few]]), faint))
        # Bad links on one side show on all those of the other, but only in their own flows.
        for links, (flows, faint) in zip(sides, reversed(worst), strict=True):
            others = unheard.copy()
            others[flows] = True
            unseen = self.traffic.unseen[links]
            plain = self._plain(links, self._without(links, others), unseen)[:, STEADY, faint]
            if load[links] @ (plain > 0) < most:
                return cleared
        judged = []
        for links, heard in results:
            curves, healthy, _ = self.curves(links, heard)
            curve = curves.sum(axis=0)
            weight = evidence(curve[None], healthy.mean(keepdims=True))[0].max()
            judged.append((float(weight), curve))
        weight, curve = max(judged, key=lambda side: side[0])
        rate = float(RATES[1:][curve[STEADY, 1:].argmax()])
        return Suspect(weight, rate, epoch.flows_through(switch), switch=switch, curves=curve)

    @cached_property
    def _lossy_anywhere(self) -> Mask:
        lossy: Mask = self.epoch.crossings @ self.epoch.seen.lossy > 0
        return lossy

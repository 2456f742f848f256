"""Which links and hosts are watched, and how closely."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property
from statistics import median_high
from typing import Any, NamedTuple

from dropvote.coverage.paths import UNKNOWN
from dropvote.coverage.sensitivity import least_loss
from dropvote.coverage.traffic import RecentTraffic
from dropvote.topology import Link

HOUR = 3600
WATCHED, NO_AGENT, NO_FLOW, FEW_FLOWS, UNPLACED = (
    "watched",
    "no_agent",
    "no_flow",
    "few_flows",
    "unplaced",
)
STATES = {
    WATCHED: "A fault would be blamed on it.",
    NO_AGENT: "The host that sends over it has no agent.",
    NO_FLOW: "No sampled flow crossed it.",
    FEW_FLOWS: "Too few flows cross it for loss to be blamed on it.",
    UNPLACED: "Traces do not name one of its ends, so it could only be blamed among others.",
}
_VAGUE = 0.1  # the share of a switch's traffic, over unknown hops, that is more than lost probes


class LinkCoverage(NamedTuple):
    link: Link
    state: str  # a key of STATES
    segments: int  # in an epoch
    in_an_epoch: float | None  # the least share of packets lost that would show
    in_an_hour: float | None
    seen: tuple[int, int] | None = None  # the starts of the first and last epochs that show it

    def to_json(self) -> dict[str, Any]:
        return {
            "from": self.link[0],
            "to": self.link[1],
            "watched": self.state == WATCHED,
            "state": self.state,
            "segments": self.segments,
            "least_loss_epoch": self.in_an_epoch,
            "least_loss_hour": self.in_an_hour,
        }


class Coverage:
    """A snapshot of the traffic. In a large fleet it takes seconds to make."""

    def __init__(self, traffic: RecentTraffic, background: float) -> None:
        """`background` is the rankings' `background_drop_rate`, which is that of one link."""
        self.topology, self.epoch, self.background = traffic.topology, traffic.epoch, background
        agents = traffic.agents()
        self._with_agent = set(agents.values())
        self.hosts = list(filter(self.topology.is_host, self.topology.devices))
        self.hosts_without_agent = [host for host in self.hosts if host not in self._with_agent]
        self.unlisted_agents = sorted(agent for agent, host in agents.items() if host is None)
        self._loads = traffic.loads()
        self._link_count = sum(map(len, self.topology.neighbours.values()))
        self._sent: dict[str, float] = defaultdict(float)
        for (source, _), load in self._loads.items():
            self._sent[source] += sum(load.segments.values())
        sent = max(sum(self._sent[host] for host in self.hosts), 1)
        # The analysis takes no epoch to be free of loss.
        self._normal_loss = (max(background, 0) * sum(self._sent.values()) + 1) / sent

    def least_loss(self, link: Link, epochs: int) -> float | None:
        """Give the least loss that would show on a link in so many epochs, or None."""
        load = self._loads.get(link)
        if not load or len(load.pairs) < 2:  # one pair of hosts never gets a link blamed
            return None
        return least_loss(load.sizes, self._normal_loss, self._link_count, epochs)

    def of(self, link: Link) -> LinkCoverage:
        in_an_hour = self.least_loss(link, max(HOUR // self.epoch, 1))
        state = WATCHED if in_an_hour else self._why_not(link)
        seen = (load.first, load.last) if (load := self._loads.get(link)) else None
        rates = self.least_loss(link, 1), in_an_hour
        return LinkCoverage(link, state, self._segments(link), *rates, seen)

    def _segments(self, link: Link) -> int:
        return round(sum(self._loads[link].segments.values())) if link in self._loads else 0

    def _why_not(self, link: Link) -> str:
        source, target = link
        if link in self._loads:
            return FEW_FLOWS
        if self.topology.is_host(source) and source not in self._with_agent:
            return NO_AGENT
        gaps = (((source, UNKNOWN), source, target), ((UNKNOWN, target), target, source))
        for gap, known, other in gaps:
            if (
                not self.topology.is_host(other)
                and self._segments(gap) > _VAGUE * self._sent[known]
            ):
                return UNPLACED
        return NO_FLOW

    @cached_property
    def links(self) -> list[LinkCoverage]:
        """Every directed link, the least closely watched first."""
        return worst_first(map(self.of, self.topology.links()))

    def summary(self) -> dict[str, Any]:
        watched = [each for each in self.links if each.state == WATCHED]
        states = Counter(each.state for each in self.links)
        return {
            "v": 1,
            "type": "coverage",
            "epoch_seconds": self.epoch,
            "background_drop_rate": self.background,
            "hosts": len(self.hosts),
            "hosts_without_agent": self.hosts_without_agent,
            "unlisted_agents": self.unlisted_agents,
            "link_count": len(self.links),
            "states": {state: states[state] for state in STATES},
            "median_least_loss_epoch": _median(each.in_an_epoch for each in watched),
            "median_least_loss_hour": _median(each.in_an_hour for each in watched),
        }


def worst_first(links: Iterable[LinkCoverage]) -> list[LinkCoverage]:
    return sorted(links, key=lambda e: (e.state == WATCHED, -(e.in_an_hour or 0), e.link))


def ruled_out(links: Sequence[LinkCoverage], seconds: float) -> dict[str, Any]:
    """Say how much loss is ruled out on some links by so long with no fault on them."""
    watched = [each for each in links if each.state == WATCHED]
    brief = sorted(filter(None, (each.in_an_epoch for each in watched)))
    lasting = max(filter(None, (e.in_an_hour for e in watched)), default=None)
    lasting = lasting if seconds >= HOUR else None
    if not brief:
        sentence = "Too little watched traffic crosses it to rule out any loss."
    else:
        which = "each" if len(brief) == len(links) else f"{len(brief):,}"
        where = f" on {which} of its {len(links):,} links" * (len(links) > 1)
        sentence = f"At its present traffic, a loss of {percent(brief[-1])} in any epoch"
        sentence += f", or of {percent(lasting)} for an hour," if lasting else ""
        sentence += f" would have shown{where}."
    return {
        "links": len(links),
        "watched_links": len(brief),
        "least_loss_epoch": max(brief, default=None),
        "least_loss_hour": lasting,
        "sentence": sentence,
    }


def percent(rate: float) -> str:
    return f"{100 * rate:.6f}".rstrip("0").rstrip(".") + "%"


def _median(rates: Iterable[float | None]) -> float | None:
    """Where no loss would show, the rate counts as the highest."""
    listed = [rate or float("inf") for rate in rates]
    middle = median_high(listed) if listed else float("inf")
    return None if middle == float("inf") else middle

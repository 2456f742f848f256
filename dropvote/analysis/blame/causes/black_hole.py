"""A link or a switch drops every packet of some flows, or of all. Their traces stop there."""

from collections.abc import Iterator
from ipaddress import ip_address, ip_network

from dropvote.analysis.blame import constants as c
from dropvote.analysis.blame.causes import explains
from dropvote.analysis.blame.search import Claim
from dropvote.analysis.blame.stalls import Stalls, Weighed, weigh
from dropvote.analysis.blame.stalls.places import stopping_links, stopping_switches
from dropvote.arrays import distinct
from dropvote.faults import Subject


@explains(Stalls)
def on_a_link(stalls: Stalls) -> Iterator[Claim]:
    for subjects, exposure in stopping_links(stalls):
        if weighed := weigh(stalls, exposure._replace(doubtful=stalls.unsure)):
            yield from _claim(weighed, subjects, c.WIDER * subjects[0].both_ways)


@explains(Stalls)
def in_a_switch(stalls: Stalls) -> Iterator[Claim]:
    for subjects, exposure in stopping_switches(stalls):
        if weighed := weigh(stalls, exposure._replace(doubtful=stalls.unsure)):
            yield from _claim(weighed, subjects, c.WIDER)


def _claim(weighed: Weighed, subjects: list[Subject], rarity: float) -> list[Claim]:
    why = f"{weighed.summary()} on their way over it are stuck, and their traces stop there."
    if prefix := _prefix(weighed):
        why += f" All are bound for {prefix}."
    claims = weighed.claim("black_hole", subjects, why, rarity)
    for claim in claims:
        claim.finding.amend(prefix=prefix)
    return claims


def _prefix(weighed: Weighed) -> str | None:
    """Give the longest prefix of the stuck flows' destinations, if only other flows get through."""
    flows, alive = weighed.stalls.routes.flows, weighed.passed[weighed.stalls.alive[weighed.passed]]
    stuck, passing = (distinct(flows.destination[some]) for some in (weighed.stopped, alive))
    if len(alive) < c.FEW_FLOWS or len(stuck) > c.MOST_CLAIMS or set(stuck) & set(passing):
        return None
    addresses = list(map(ip_address, flows.addressed(stuck)))
    if len({address.version for address in addresses}) > 1:
        return None
    differing = (min(map(int, addresses)) ^ max(map(int, addresses))).bit_length()
    network = ip_network((addresses[0], addresses[0].max_prefixlen - differing), strict=False)
    if any(ip_address(address) in network for address in flows.addressed(passing)):
        return None
    return str(network)

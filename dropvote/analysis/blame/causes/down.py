"""Something is gone: a switch, a host, or one address of a host that lives."""

from collections.abc import Iterator
from time import gmtime, strftime

import numpy as np

from dropvote.analysis.blame import constants as c
from dropvote.analysis.blame.causes import explains
from dropvote.analysis.blame.losses.symptoms import Losses
from dropvote.analysis.blame.search import Claim
from dropvote.analysis.blame.stalls import Exposure, Stalls, weigh
from dropvote.analysis.blame.stalls.places import stopping_switches
from dropvote.arrays import NONE
from dropvote.faults import Kind, Subject


@explains(Stalls)
def a_switch(stalls: Stalls) -> Iterator[Claim]:
    """Nothing crosses it. If it is a leaf, the agents of its rack fall silent together."""
    fabric = stalls.routes.fabric
    for subjects, exposure in stopping_switches(stalls):
        switch = stalls.routes.node(subjects[0].name)
        rack = fabric.neighbours(switch) if switch < fabric.size else np.empty(0, np.int64)
        rack = rack[fabric.is_host[rack]]
        silent = int((stalls.silent_since[rack] > 0).sum())
        dark = silent > max(int(stalls.seen.beats[rack].sum()), 1)
        # In the epoch that it dies in, some flows have crossed it beforehand.
        least = c.MANY_FLOWS if dark else c.MOST_FLOWS
        weighed = weigh(stalls, exposure._replace(least_share=least, doubtful=stalls.unsure))
        if weighed:
            why = f"{weighed.summary()} on their way through it are stuck, and none is traced past."
            why += f" The agents of {silent} hosts beneath it have fallen silent." * dark
            yield from weighed.claim("down", subjects, why, c.WIDER / 2 - c.SILENCE * dark)


@explains(Stalls)
def a_host(stalls: Stalls) -> Iterator[Claim]:
    """Nothing reaches it, and its agent is not heard, if it has one."""
    seen, fabric = stalls.seen, stalls.routes.fabric
    unheard = fabric.is_host & ((stalls.silent_since > 0) | (seen.host_rows == NONE))
    unheard = np.append(unheard, False)
    hosts = np.where(seen.receivers < fabric.size, seen.receivers, NONE)
    for host, flows in stalls.groups(np.where(unheard[hosts], hosts, NONE), stalls.struck):
        since = int(stalls.silent_since[host])
        signs = stalls.was_told(flows, "no_host", "no_route")
        signs += c.LEAST_SIGN * bool(since)
        if since == seen.start:  # what its peers lost in this epoch, they lost as it died
            signs = signs + c.CLEAR_SIGN * stalls.unsure[flows]
        exposure = Exposure(flows, signs, c.MANY_FLOWS, doubtful=stalls.unsure)
        if weighed := weigh(stalls, exposure):
            why = f"{weighed.summary()} on their way to it are stuck"
            if since:
                why += f", and its agent has been silent since {strftime('%T', gmtime(since))} UTC"
            subject = Subject(Kind.HOST, fabric.names[host])
            rarity = -c.SILENCE if since else 0
            yield from weighed.claim("down", subject, f"{why}. It or its cable is dead.", rarity)


@explains(Stalls)
def an_address(stalls: Stalls) -> Iterator[Claim]:
    """It may be a pod's behind a tunnel or a service, or one that is not in the fabric at all."""
    table, fabric = stalls.routes.flows, stalls.routes.fabric
    behind = np.flatnonzero(table.destination != table.dst)
    every = np.append(np.arange(stalls.size), behind)
    addresses = np.append(table.dst, table.destination[behind]).astype(np.int64)
    for number, flows in stalls.groups(addresses, stalls.struck, every):
        address = table.addresses[number].decode()
        signs = stalls.was_told(flows, "no_host", "no_route")
        if address not in fabric.device_at:
            # Its route may have gone with it, so its traces may stop anywhere.
            signs = np.maximum(signs, stalls.stops.signs[flows])
        if weighed := weigh(stalls, Exposure(flows, signs, c.MANY_FLOWS, doubtful=stalls.unsure)):
            why = f"{weighed.summary()} on their way to it are stuck."
            cause = "down" if stalls.stuck[flows].any() else None  # until the next epoch shows it
            # Of a service's address and its backend's, the backend's is the likelier to be gone.
            rarity = 0.1 * (table.destination[flows] != number).any()
            yield from weighed.claim(cause, Subject(Kind.ADDRESS, address), why, rarity)


@explains(Losses)
def an_address_as_it_goes(losses: Losses) -> Iterator[Claim]:
    """Older agents do not say that a flow is stuck, so at first its retries pass for heavy loss.

    That is no link's if it is beneath a leaf whose hosts are listed, and bound for none of them.
    """
    routes = losses.epoch.routes
    for place in losses.places:
        suspect = losses.suspects[place]
        source, target = int(routes.sources[suspect.link]), int(routes.targets[suspect.link])
        unlisted = source < routes.fabric.size <= target and routes.fabric.has_hosts[source]
        heavy = suspect.link != NONE and suspect.rate > c.SOME_FLOWS
        if heavy and unlisted and (routes.receivers[suspect.flows] == target).all():
            finding, subject = losses.finding(place), Subject(Kind.ADDRESS, routes.name(target))
            why = "The flows to it lose much of what they send, as when it has just gone."
            finding.amend(cause="down", subject=subject, candidates=(), why=why)
            yield losses.claim([place], finding, odds=2 * c.CLEAR_SIGN)

"""Each kind of trouble: where it can fall, what it does to packets, and what it should be called.

A new kind is a function and a row of KINDS.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dropvote.faults import Kind, Subject
from dropvote.simulator.connections import PODS_PER_HOST, SITES, Packets, main_port, serves_one_port
from dropvote.simulator.fabric import Mask, Numbers
from dropvote.simulator.traits import Traits
from dropvote.simulator.troubles.rules import Rule
from dropvote.simulator.troubles.site import Names, Site

SMALL_MTU = 1400
WAN_HOPS = 3  # the routers between the top tier and another site
_BUCKETS = 8
_FORGED_SLOTS = 9  # of which about 8 leave the rack
_BBR_QUEUE = 6e-3  # seconds


class Effect(NamedTuple):
    cause: str | None  # a key of faults.CAUSES, or None if nothing is wrong
    things: tuple[Names, ...] = ()  # that are at fault
    rules: tuple[Rule, ...] = ()
    also: tuple[str, ...] = ()  # other causes that describe it as truly
    boasts: tuple[int, ...] = ()  # the hosts whose heartbeats claim 10^12 segments


def _tier(site: Site, tier: int) -> Numbers:
    fabric = site.fabric
    firsts = (fabric.first_tor, fabric.first_tier1, fabric.first_tier2, fabric.devices)
    return site.devices(range(firsts[tier], firsts[tier + 1]))


def _coin(site: Site) -> bool:
    return bool(site.rng.random() < 0.5)


# The fabric has a fault.


def _link_drops(site: Site, both_ways: bool = False) -> Effect:
    links, trouble = site.links(), site.trouble
    cause = "flap" if trouble.period else "black_hole" if trouble.rate == 1 else "loss"
    mask = site.mask(np.r_[links, site.turned(links)] if both_ways else links)
    return Effect(cause, site.cables(links, both_ways), (Rule(mask, damages=_coin(site)),))


def _every_link_drops(site: Site) -> Effect:
    every = site.mask(np.arange(site.fabric.clos.links))
    return Effect("loss", ((Subject(Kind.FABRIC),),), (Rule(every),))


def _switch_dies(site: Site, tier: int) -> Effect:
    """Routing does not notice, so its neighbours go on sending to it."""
    switches = _tier(site, tier)
    return Effect("down", site.named(Kind.SWITCH, switches), (Rule(site.into(switches)),))


def _pod_of_racks_dies(site: Site) -> Effect:
    fabric, clos = site.fabric, site.fabric.clos
    pod = site.rng.integers(clos.pods)
    tors = fabric.first_tor + pod * clos.tors + np.arange(clos.tors)
    switches = np.r_[fabric.first_tier1 + pod * clos.tier1 + np.arange(clos.tier1), tors]
    site.take(switches)
    names = tuple(name for (name,) in site.named(Kind.SWITCH, switches))
    return Effect("down", (names,), (Rule(site.into(switches)),))


def _switch_forwards_nothing(site: Site) -> Effect:
    switches = _tier(site, 1)
    rule = Rule(site.out_of(switches), forwarded=True)
    return Effect("down", site.named(Kind.SWITCH, switches), (rule,), also=("black_hole",))


def _hash_bucket(site: Site) -> Effect:
    def picks(packets: Packets) -> Mask:
        return Traits(0, packets.src, packets.dst, packets.sport, packets.dport).below(_BUCKETS) < 1

    spines = _tier(site, 2)
    return Effect(
        "black_hole", site.named(Kind.SWITCH, spines), (Rule(site.out_of(spines), picks),)
    )


def _small_mtu(site: Site) -> Effect:
    links = site.links()
    return Effect("mtu", site.cables(links), (Rule(site.mask(links), mtu=SMALL_MTU),))


def _pods_mtu(site: Site) -> Effect:
    """The pods' packets are too large for the overlay, on every host."""
    uplinks = site.mask(np.arange(site.fabric.clos.hosts))
    rule = Rule(uplinks, lambda packets: packets.src_pod > 0, mtu=SMALL_MTU)
    return Effect("mtu", ((Subject(Kind.FABRIC),),), (rule,))


def _loop(site: Site) -> Effect:
    """A ToR sends the packets for one of its hosts back up."""
    fabric, things, rules = site.fabric, [], []
    for host in site.hosts():
        tor = int(fabric.targets[host])
        uplinks = np.flatnonzero(fabric.sources[: fabric.cables] == tor)
        uplink = site.rng.choice(uplinks, 1)
        above = int(fabric.targets[uplink[0]])
        switches = site.named(Kind.SWITCH, np.array([tor, above]))
        things.append((*site.cables(uplink, True)[0], *switches[0], *switches[1]))
        rules.append(Rule(site.into(host), loop=(above, tor)))
    return Effect("loop", tuple(things), tuple(rules))


def _tor_filters(site: Site, only_syns: bool = False) -> Effect:
    tors, port = _tier(site, 0), main_port(site.rng.integers(100, size=1))
    toward_hosts = site.out_of(tors) & site.into(np.arange(site.fabric.clos.hosts))
    rule = Rule(toward_hosts, lambda packets: packets.dport == port, only_syns=only_syns)
    return Effect("filter", site.named(Kind.SWITCH, tors), (rule,))


# The fabric is healthy.


def _host_dies(site: Site) -> Effect:
    hosts = site.hosts()
    rule = Rule(site.into(hosts), dead_end=True, unreachable=_coin(site))
    return Effect("down", site.named(Kind.HOST, hosts), (rule,))


def _pod_is_deleted(site: Site) -> Effect:
    hosts, pod = site.hosts(), int(site.rng.integers(PODS_PER_HOST)) + 1
    things = tuple((Subject(Kind.ADDRESS, site.fabric.address(h, pod)),) for h in hosts.tolist())
    rule = Rule(site.into(hosts), lambda p: p.dst_pod == pod, dead_end=True, inside=True)
    return Effect("down", things, (rule,))


def _host_filters(site: Site, only_port: bool) -> Effect:
    hosts = site.hosts(lambda hosts: serves_one_port(hosts) == only_port)
    rule = Rule(site.into(hosts), lambda p: p.dport == main_port(p.dst), inside=True)
    return Effect("filter", site.named(Kind.HOST, hosts), (rule,))


def _host_drops(site: Site) -> Effect:
    hosts = site.hosts()
    return Effect(
        "host_drops", site.named(Kind.HOST, hosts), (Rule(site.into(hosts), inside=True),)
    )


def _standing_queue(site: Site) -> Effect:
    """BBR's flows keep a queue full, so that a new connection never sees it empty."""
    links = site.links()
    return Effect("congestion", site.cables(links), (Rule(site.mask(links), queue=_BBR_QUEUE),))


def _loss_outside(site: Site) -> Effect:
    fabric, far = site.fabric, int(site.rng.integers(SITES)) + 1
    names = tuple(Subject(Kind.OUTSIDE, fabric.site_address(far, n + 1)) for n in range(WAN_HOPS))
    # No probe shows where on its way a share of packets is lost, so any link of the route will do.
    rule = Rule(site.mask(np.arange(fabric.clos.hosts)), lambda packets: packets.dst_pod == -far)
    return Effect("loss", (names,), (rule,))


def _false_stalls(site: Site) -> Effect:
    """A host says that some of its flows are stuck, with traces that end at the second hop."""
    fabric, hosts = site.fabric, site.hosts()

    def picks(packets: Packets) -> Mask:
        return np.isin(packets.src, hosts) & (packets.slot >= 0) & (packets.slot < _FORGED_SLOTS)

    third = site.out_of(np.arange(fabric.first_tier1, fabric.first_tier2))
    return Effect(None, rules=(Rule(third, picks, forged=True),))


def _false_heartbeat(site: Site) -> Effect:
    return Effect(None, boasts=tuple(site.hosts().tolist()))


KINDS: dict[str, Callable[[Site], Effect]] = {
    "link-drops": _link_drops,
    "cable-drops": lambda site: _link_drops(site, both_ways=True),
    "every-link-drops": _every_link_drops,
    "tor-dies": lambda site: _switch_dies(site, 0),
    "aggregation-switch-dies": lambda site: _switch_dies(site, 1),
    "spine-dies": lambda site: _switch_dies(site, 2),
    "pod-of-racks-dies": _pod_of_racks_dies,
    "switch-forwards-nothing": _switch_forwards_nothing,
    "hash-bucket": _hash_bucket,
    "small-mtu": _small_mtu,
    "pods-mtu": _pods_mtu,
    "loop": _loop,
    "tor-filters-port": _tor_filters,
    "tor-filters-syns": lambda site: _tor_filters(site, only_syns=True),
    "host-dies": _host_dies,
    "pod-is-deleted": _pod_is_deleted,
    "host-filters-only-port": lambda site: _host_filters(site, only_port=True),
    "host-filters-one-port": lambda site: _host_filters(site, only_port=False),
    "host-drops": _host_drops,
    "standing-queue": _standing_queue,
    "loss-outside": _loss_outside,
    "false-stalls": _false_stalls,
    "false-heartbeat": _false_heartbeat,
}

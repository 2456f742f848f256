"""Outages and ordinary life in production's traffic. A new one is a new row."""

from dataclasses import replace
from typing import Any

from dropvote.simulator.scenario import Congestion, Fault, Pods, Scenario, Traffic, Trouble, Where
from dropvote.topology.clos import Clos

PRODUCTION_FABRICS = {
    128: Clos(pods=2, tors=4, tier1=4, tier2=4, hosts_per_tor=16),
    320: Clos(pods=2, tors=8, tier1=4, tier2=6, hosts_per_tor=20),
    1600: Clos(),
}


def production(summary: str, *rates: float, hosts: int = 320) -> Scenario:
    """Production's traffic, with a failed link anywhere for each of `rates`."""
    return Scenario(
        f"production traffic, {hosts:,} hosts, {summary}",
        tuple(Fault(1, rate, rate, Where.ANYWHERE) for rate in rates),
        PRODUCTION_FABRICS[hosts],
        noise=4e-6,
        probe_loss=True,
        services=True,
        traffic=Traffic.PRODUCTION,
        samples_per_host=10,
    )


_FABRICS = PRODUCTION_FABRICS | {
    64: Clos(pods=2, tors=4, tier1=3, tier2=4, hosts_per_tor=8),
    1000: Clos(pods=5, tors=10, tier1=4, tier2=6, hosts_per_tor=20),
    10_000: Clos(pods=20, tors=25, tier1=8, tier2=16, hosts_per_tor=20),
}


def fleet(summary: str, *troubles: Trouble, hosts: int = 320, **fields: Any) -> Scenario:
    """Production's traffic with servers' replies, routed pods and imperfect traces."""
    usual: dict[str, Any] = {"workloads": True, "pods": Pods.ROUTED, "lost_traces": 0.02}
    return replace(
        production(""),
        summary=f"{hosts:,} hosts: {summary}",
        clos=_FABRICS[hosts],
        troubles=troubles,
        **usual | fields,
    )


_HOST_LINK = Where.TOR_TO_HOST
_BLACK_HOLES = Trouble("link-drops", count=200)
_LIFE = (
    Trouble("host-dies", every=60, seconds=150),
    Trouble("host-dies", every=240, seconds=40),
    Trouble("pod-is-deleted", every=4, seconds=45),
    Trouble("pod-is-deleted", every=40, seconds=600),
    Trouble("pod-is-deleted", every=120, seconds=90, count=12),  # a rollout
)

OUTAGES: dict[str, Scenario] = {
    # The fabric has a fault.
    "rack-dies": fleet("a ToR dies, with its rack", Trouble("tor-dies"), hosts=1000),
    "tor-reboots": fleet("a ToR is dead for 2 minutes", Trouble("tor-dies", seconds=120)),
    "aggregation-switch-dies": fleet(
        "an aggregation switch dies", Trouble("aggregation-switch-dies")
    ),
    "spine-dies": fleet("a spine dies", Trouble("spine-dies")),
    "spine-dies-in-band": fleet(
        "a spine dies, and agents reach Kafka through it", Trouble("spine-dies"), in_band=True
    ),
    "spine-dies-few-traces": fleet(
        "a spine dies, and a host traces 6 flows an epoch", Trouble("spine-dies"), traces_per_host=6
    ),
    "switch-forwards-nothing": fleet(
        "a switch answers probes and forwards nothing", Trouble("switch-forwards-nothing")
    ),
    "pod-of-racks-dies": fleet("ten racks die", Trouble("pod-of-racks-dies"), hosts=1000),
    "every-link-drops": fleet("every link drops 1%", Trouble("every-link-drops", 0.01)),
    "link-black-hole": fleet("a link drops everything", Trouble("link-drops")),
    "ten-black-holes": fleet(
        "ten links drop everything", Trouble("link-drops", count=10), hosts=1000
    ),
    "link-drops": fleet("a link drops 1% for 3 minutes", Trouble("link-drops", 0.01, seconds=180)),
    "host-link-drops": fleet(
        "a live host's link drops 1%", Trouble("link-drops", 0.01, where=_HOST_LINK)
    ),
    "loss-both-ways": fleet("a cable drops 2% each way", Trouble("cable-drops", 0.02)),
    "flap": fleet("a cable is silent for 3 s in every 20", Trouble("cable-drops", period=20)),
    "slow-flap": fleet("a cable is silent for 3 s in every 75", Trouble("cable-drops", period=75)),
    "small-mtu": fleet("a link drops large packets", Trouble("small-mtu")),
    "pods-mtu": fleet(
        "every pod's packets are too large for the overlay", Trouble("pods-mtu"), pods=Pods.OVERLAY
    ),
    "loop": fleet("a ToR sends one host's packets back up", Trouble("loop")),
    "hash-bucket": fleet("a spine drops one five-tuple in 8", Trouble("hash-bucket")),
    "tor-filters-port": fleet("a ToR's ACL drops one port", Trouble("tor-filters-port")),
    "tor-filters-syns": fleet(
        "a ToR drops half the SYNs to one port", Trouble("tor-filters-syns", 0.5)
    ),
    # The fabric is healthy.
    "quiet": fleet("nothing happens"),
    "host-dies": fleet("a host dies", Trouble("host-dies")),
    "host-reboots": fleet("a host is down for 2 minutes", Trouble("host-dies", seconds=120)),
    "pod-is-deleted": fleet("a routed pod is deleted", Trouble("pod-is-deleted")),
    "overlay-pod-is-deleted": fleet(
        "a pod in an overlay is deleted", Trouble("pod-is-deleted"), pods=Pods.OVERLAY
    ),
    "only-port-filtered": fleet(
        "a firewall drops a host's only port", Trouble("host-filters-only-port")
    ),
    "one-port-filtered": fleet(
        "a firewall drops one port of several", Trouble("host-filters-one-port")
    ),
    "host-drops": fleet("a host's own stack drops 1%", Trouble("host-drops", 0.01)),
    "loss-outside": fleet(
        "the WAN to another site drops 2%", Trouble("loss-outside", 0.02), outside_share=0.03
    ),
    "false-stalls": fleet("a host reports 8 false stalls, cut at hop 2", Trouble("false-stalls")),
    "false-heartbeat": fleet("a heartbeat claims 10^12 segments", Trouble("false-heartbeat")),
    "ordinary-life": fleet("hosts reboot, and pods come and go", *_LIFE),
    # Queues overflow, and nothing else is wrong.
    "bbr": fleet(
        "BBR keeps a port's queue full, and loses 39%",
        Trouble("standing-queue", 0.39, where=_HOST_LINK),
    ),
    "shallow-queues": fleet(
        "full queues add only 0.2 ms", congestion=Congestion(loss=2e-3, delay=2e-4, bursts=3)
    ),
    "fleeting-queues": fleet(
        "a full queue shows in 40% of its flows' RTT", congestion=Congestion(shows=0.4, bursts=3)
    ),
    "standing-queues": fleet(
        "a full queue is in the least RTT of 70% of its flows",
        congestion=Congestion(loss=5e-3, delay=3e-3, shows=1.0, held=0.7),
    ),
    "congested-trunks": fleet(
        "a tenth of the links between switches overflow",
        congestion=Congestion(trunks=0.1, delay=5e-4, shows=0.7),
    ),
    # Several at once.
    "spine-and-host-die": fleet(
        "a spine dies, and so does a host", Trouble("spine-dies"), Trouble("host-dies")
    ),
    "tor-dies-and-link-drops": fleet(
        "a ToR dies while a link drops 0.5%",
        Trouble("link-drops", 0.005, epoch=2),
        Trouble("tor-dies"),
    ),
    "mtu-and-filter": fleet(
        "a link drops large packets, and a firewall a host's only port",
        Trouble("small-mtu"),
        Trouble("host-filters-only-port"),
    ),
    "demo-causes": fleet(
        "a link drops 1%, a host's own stack drops 1%, and another host dies",
        Trouble("host-drops", 0.01, epoch=-1),
        Trouble("host-dies", epoch=1),
        hosts=64,
        faults=(Fault(1, 0.01, 0.01, Where.TIER1_TO_TOR),),
    ),
}

LARGE_OUTAGES: dict[str, Scenario] = {
    "large-quiet": fleet("nothing happens", hosts=10_000),
    "large-spine-dies": fleet("a spine dies", Trouble("spine-dies"), hosts=10_000),
    "large-pod-of-racks-dies": fleet("25 racks die", Trouble("pod-of-racks-dies"), hosts=10_000),
    "large-black-holes": fleet("200 links drop everything", _BLACK_HOLES, hosts=10_000),
}

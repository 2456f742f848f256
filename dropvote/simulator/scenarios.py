"""The named scenarios. A new fault is a new row."""

from dataclasses import replace

from dropvote.simulator.outages import LARGE_OUTAGES, OUTAGES, PRODUCTION_FABRICS, production
from dropvote.simulator.scenario import Fault, Scenario, Traffic, Where
from dropvote.topology.clos import Clos

__all__ = ["PRODUCTION_FABRICS", "SCENARIOS", "production"]

_SMALL = Clos(pods=2, tors=4, tier1=3, tier2=4, hosts_per_tor=8)
_FIVE = (Fault(5),)


def _flock(summary: str, fault: Fault, clos: Clos, hot_tors: int = 0) -> Scenario:
    return Scenario(
        f"Flock's traffic, {summary}",
        (fault,),
        clos,
        noise=1e-4,
        flows_per_host=(100, 100),
        hot_tors=hot_tors,
        hot_share=0.5 * bool(hot_tors),
        traffic=Traffic.FLOCK,
        samples_per_host=10,
    )


_THREE_TIERS = Clos(pods=10, tors=5, tier1=5, tier2=5, hosts_per_tor=15)
_LEAF_SPINE = Clos(pods=1, tors=40, tier1=10, tier2=0, hosts_per_tor=30)
_FLOCKS = Fault(4, 0.002, 0.02, Where.ANYWHERE)

SCENARIOS: dict[str, Scenario] = {
    "demo": Scenario(
        "64 hosts with service labels, and 3 clear failures",
        (
            Fault(1, 0.02, 0.03, Where.TIER1_TO_TOR),
            Fault(1, 0.008, 0.012, Where.TOR_TO_TIER1),
            Fault(1, 0.004, 0.006, Where.TIER2_TO_TIER1),
        ),
        _SMALL,
        flows_per_host=(100, 100),
        services=True,
    ),
    "demo-one": Scenario(
        "64 hosts with service labels, and 1 clear failure",
        (Fault(1, 0.01, 0.01, Where.TIER1_TO_TOR),),
        _SMALL,
        flows_per_host=(100, 100),
        services=True,
        samples_per_host=10,
    ),
    "demo-healthy": Scenario(
        "64 hosts with service labels, and no failure",
        clos=_SMALL,
        flows_per_host=(100, 100),
        services=True,
        samples_per_host=10,
    ),
    "production-demo": replace(
        production(""),
        summary="production traffic, 64 hosts, failures at 1%, 0.2% and 0.05%",
        faults=(
            Fault(1, 0.01, 0.01, Where.TIER1_TO_TOR),
            Fault(1, 0.002, 0.002, Where.HOST_TO_TOR),
            Fault(1, 0.0005, 0.0005, Where.TOR_TO_TIER1),
        ),
        clos=_SMALL,
    ),
    "production": production("1 failure at 0.1%", 0.001),
    "production-faint": production("1 failure at 0.01%", 0.0001),
    "production-very-faint": replace(
        production("1 failure between switches at 0.002%"), faults=(Fault(1, 2e-5, 2e-5),)
    ),
    "production-black-hole": replace(
        production("1 link between switches drops everything"), faults=(Fault(1, 1.0, 1.0),)
    ),
    "production-healthy": production("healthy"),
    "flock-uniform": _flock("750 hosts, 4 failures at 0.2-2%", _FLOCKS, _THREE_TIERS),
    "flock-skewed": _flock("a skewed leaf-spine, 4 failures at 0.2-2%", _FLOCKS, _LEAF_SPINE, 2),
    "flock-faint": _flock(
        "750 hosts, 8 failures at 0.1-0.3%", Fault(8, 0.001, 0.003, Where.ANYWHERE), _THREE_TIERS
    ),
    # The paper's fabric.
    "healthy": Scenario("healthy"),
    "healthy-noisy": Scenario("healthy, noise to 1e-4", noise=1e-4),
    "healthy-bursty": Scenario("healthy, bursty counts", bursty_share=0.2),
    "healthy-noisy-bursty": Scenario(
        "healthy, noise to 1e-4, bursty counts", noise=1e-4, bursty_share=0.2
    ),
    "healthy-hot-tor": Scenario(
        "healthy, noise to 1e-4, 70% of flows to one ToR", noise=1e-4, hot_tors=1, hot_share=0.7
    ),
    "paper": Scenario("5 failures at 0.01-1%", (Fault(5, 0.0001, 0.01),)),
    "one-failure": Scenario("1 failure at 0.05-1%", (Fault(1),)),
    "five-failures": Scenario("5 failures", _FIVE),
    "ten-failures": Scenario("10 failures", (Fault(10),)),
    "thirty-failures": Scenario("30 failures", (Fault(30),)),
    "faint": Scenario("5 faint ones, 0.02-0.1%", (Fault(5, 0.0002, 0.001),)),
    "one-heavy": Scenario(
        "one at 10-100%, 6 at 0.05-0.1%", (Fault(1, 0.1, 1.0), Fault(6, 0.0005, 0.001))
    ),
    "noisy": Scenario("5 at 0.2-2%, noise to 1e-4", (Fault(5, 0.002, 0.02),), noise=1e-4),
    "hot-tor": Scenario(
        "10 failures, 70% of flows to one ToR", (Fault(10),), hot_tors=1, hot_share=0.7
    ),
    "host-links": Scenario("5 at 0.2-1%, host links too", (Fault(5, 0.002, 0.01, Where.ANYWHERE),)),
    "skewed": Scenario("5 failures, 80% of flows to 10 ToRs", _FIVE, hot_tors=10, hot_share=0.8),
    "uneven-hosts": Scenario("5 failures, 10 to 60 flows a host", _FIVE, flows_per_host=(10, 60)),
    "bursty": Scenario("5 failures, bursty counts", _FIVE, bursty_share=0.2),
    "silent-hops": Scenario("5 failures, 15% of hops silent", _FIVE, silent_hops=0.15),
    "silent-switches": Scenario(
        "5 failures, 15% of switches never answer", _FIVE, silent_switches=0.15
    ),
    "unknown-addresses": Scenario(
        "5 failures, 15% of switches answer from unknown addresses", _FIVE, unknown_switches=0.15
    ),
    "trace-cap": Scenario("30 failures, 1 trace a host and epoch", (Fault(30),), traces_per_host=1),
    "no-heartbeats": Scenario(
        "5 failures, no heartbeats or segments", _FIVE, heartbeats=False, segments=False
    ),
    "switch": Scenario(
        "every link out of a tier-1 switch at 0.1-0.5%",
        (Fault(1, 0.001, 0.005, Where.TIER1_SWITCH),),
    ),
    "black-hole": Scenario(
        "1 link drops everything, probes too",
        (Fault(1, 1.0, 1.0),),
        probe_loss=True,
        samples_per_host=10,
    ),
    **OUTAGES,
    # For benchmarks.
    **LARGE_OUTAGES,
    "fleet": Scenario(
        "100,000 hosts, 30 failures, 50,000 traced flows an epoch",
        (Fault(30, 0.005, 0.02),),
        Clos(pods=50, tors=50, tier1=8, tier2=16, hosts_per_tor=40),
        noise=1.1e-4,
        flows_per_host=(30, 30),
    ),
    "million-links": Scenario(
        "a million links, 100 failures, 100,000 traced flows an epoch",
        (Fault(100, 0.01, 0.05),),
        Clos(pods=50, tors=100, tier1=48, tier2=67, hosts_per_tor=20),
        noise=1.1e-4,
    ),
}

"""The paper's simulated experiments, and the table of the default blame, as data."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from dropvote.evaluation.targets import PRODUCTION_TARGETS, TARGETS, Target
from dropvote.simulator import SCENARIOS, Clos, Fault, Scenario, Where
from dropvote.simulator.scenarios import PRODUCTION_FABRICS, production


@dataclass(frozen=True)
class Experiment:
    title: str
    paper: str  # what the paper reports
    axis: str
    points: Mapping[str, Scenario]  # by their label on the axis
    methods: tuple[str, ...] = ("likelihood", "vote", "vote-ecmp", "integer")
    targets: Mapping[str, tuple[Target, ...]] = field(default_factory=dict)  # by point
    is_sweep: bool = True  # the points are steps of one quantity
    run: int = 1  # epochs of each seed, which are analysed with memory


def _failures(count: int, low: float = 0.0001, high: float = 0.01, **fields: Any) -> Scenario:
    """Unless an experiment says otherwise, the paper's failed links drop 0.01% to 1%."""
    return Scenario(faults=(Fault(count, low, high),), **fields)


def _sweep(
    values: Iterable[Any], label: str, scenario: Callable[[Any], Scenario]
) -> dict[str, Scenario]:
    return {label.format(value): scenario(value) for value in values}


_COUNTS = (2, 6, 10, 14)
_RATES = (0.0001, 0.0005, 0.001, 0.005, 0.01)
_NOISE = (1e-6, 1e-5, 5e-5, 1e-4)
_SHARES = (0.1, 0.3, 0.5, 0.7)
_TIERS = (Where.TOR_TO_TIER1, Where.TIER1_TO_TIER2, Where.TIER2_TO_TIER1, Where.TIER1_TO_TOR)
_SKEW: dict[str, Any] = {"hot_tors": 10, "hot_share": 0.8}
_STAYS_HIGH = "accuracy stays high, level with or above the integer program"
_HOT_TOR = "holds up to 50% of flows; suffers beyond that with 10 or more failures"
_HARDER = (
    "silent-switches",
    "unknown-addresses",
    "trace-cap",
    "no-heartbeats",
)

_PRODUCTION = {
    f"{hosts:,} hosts, {fault}": production(fault, *rates, hosts=hosts)
    for hosts in PRODUCTION_FABRICS
    for fault, rates in {"healthy": (), "0.1%": (0.001,), "0.01%": (0.0001,)}.items()
} | {
    "320 hosts, 1%": production("1%", 0.01),
    "pods, 0.01%": replace(SCENARIOS["quiet"], faults=SCENARIOS["production-faint"].faults),
    "older agents, 0.01%": replace(SCENARIOS["production-faint"], tells_causes=False),
    "between switches, 0.01%": replace(production(""), faults=(Fault(1, 0.0001, 0.0001),)),
    "black hole": SCENARIOS["production-black-hole"],
    "no topology, 0.1%": replace(SCENARIOS["production"], topology=False),
    "half old agents, 0.1%": replace(SCENARIOS["production"], old_agents=0.5),
    "old agents, 0.1%": replace(SCENARIOS["production"], old_agents=1),
}

EXPERIMENTS: dict[str, Experiment] = {
    "production": Experiment(
        "One failed link in production's traffic",
        "",
        "fabric and fault",
        _PRODUCTION,
        methods=("likelihood",),
        targets=PRODUCTION_TARGETS,
        is_sweep=False,
        run=20,
    ),
    "blame": Experiment(
        "The default blame beside Algorithm 1",
        "",
        "scenario",
        {name: SCENARIOS[name] for name in (*TARGETS, *_HARDER)},
        methods=("likelihood", "vote"),
        targets=TARGETS,
        is_sweep=False,
    ),
    "failures": Experiment(
        "Failed links at 0.05-1%",
        "accuracy above 96%",
        "failed links",
        _sweep(_COUNTS, "{}", lambda k: _failures(k, 0.0005)),
        methods=("likelihood", "vote", "vote-ecmp", "integer", "binary", "greedy"),
    ),
    "rate-one": Experiment(
        "One failure, its drop rate swept",
        _STAYS_HIGH,
        "drop rate",
        _sweep(_RATES, "{:.2%}", lambda rate: _failures(1, rate, rate)),
    ),
    "rate-several": Experiment(
        "Five failures, their drop rate swept",
        _STAYS_HIGH,
        "drop rate",
        _sweep(_RATES, "{:.2%}", lambda rate: _failures(5, rate, rate)),
    ),
    "noise-one": Experiment(
        "One failure, noise swept",
        _STAYS_HIGH,
        "highest drop rate of a good link",
        _sweep(_NOISE, "{:.0e}", lambda noise: _failures(1, noise=noise)),
    ),
    "noise-several": Experiment(
        "Five failures, noise swept",
        _STAYS_HIGH,
        "highest drop rate of a good link",
        _sweep(_NOISE, "{:.0e}", lambda noise: _failures(5, noise=noise)),
    ),
    "connections": Experiment(
        "10 to 60 flows a host",
        _STAYS_HIGH,
        "failed links",
        _sweep((1, *_COUNTS), "{}", lambda k: _failures(k, flows_per_host=(10, 60))),
    ),
    "skew-one": Experiment(
        "80% of flows to 10 ToRs, one failure",
        "accuracy at least 85% above a drop rate of 0.1%",
        "drop rate",
        _sweep(_RATES, "{:.2%}", lambda rate: _failures(1, rate, rate, **_SKEW)),
    ),
    "skew-several": Experiment(
        "80% of flows to 10 ToRs, several failures",
        "accuracy at least 98%",
        "failed links",
        _sweep(_COUNTS, "{}", lambda k: _failures(k, **_SKEW)),
    ),
    "hot-tor-five": Experiment(
        "One hot ToR, five failures",
        _HOT_TOR,
        "share of flows to the hot ToR",
        _sweep(_SHARES, "{:.0%}", lambda share: _failures(5, hot_tors=1, hot_share=share)),
    ),
    "hot-tor-ten": Experiment(
        "One hot ToR, ten failures",
        _HOT_TOR,
        "share of flows to the hot ToR",
        _sweep(_SHARES, "{:.0%}", lambda share: _failures(10, hot_tors=1, hot_share=share)),
    ),
    "one-heavy": Experiment(
        "One link at 10-100%, the others at 0.01-0.1%",
        "above 90% up to 7 failures, then recall falls",
        "failed links",
        _sweep(
            (2, 4, 7, 10, 14),
            "{}",
            lambda k: Scenario(faults=(Fault(1, 0.1, 1.0), Fault(k - 1, 0.0001, 0.001))),
        ),
    ),
    "tiers": Experiment(
        "One failure, its tier varied",
        "plotted only",
        "failed link",
        _sweep(_TIERS, "{}", lambda where: Scenario(faults=(Fault(1, 0.0001, 0.01, where),))),
        is_sweep=False,
    ),
    "pods": Experiment(
        "One failure, in 1 to 7 pods",
        "accuracy 98, 92, 91, 90% in 1 to 4 pods (optimization: 94, 72, 79, 77%); "
        "recall at least 98% up to 6 pods and 85% in 7; precision 100%",
        "pods",
        _sweep(range(1, 8), "{}", lambda pods: _failures(1, clos=Clos(pods=pods))),
    ),
    "many-failures": Experiment(
        "Up to thirty failures",
        "accuracy 98.01% with 30",
        "failed links",
        _sweep((20, 30), "{}", _failures),
    ),
}

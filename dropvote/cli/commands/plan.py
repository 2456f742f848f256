"""`dropvote plan`."""

from collections.abc import Iterator
from dataclasses import asdict, replace
from decimal import ROUND_DOWN, Context
from typing import Any

import click
import orjson

from dropvote.analysis.paper import bounds
from dropvote.cli.options.clos import Count, Rate, clos_options
from dropvote.cli.options.common import format_option
from dropvote.errors import UserError
from dropvote.icmp import ICMP_RATE
from dropvote.topology import load_topology
from dropvote.topology.clos import Clos
from dropvote.topology.shape import nearest_clos

_TIERS = {"tor": "a ToR", "tier1": "a tier-1 switch", "tier2": "a tier-2 switch"}
_LEAF_SPINE_TIERS = {"tor": "a leaf", "tier1": "a spine"}
_THREE_TIERS = (
    "Fabric: pods {pods}, ToRs a pod {tors}, tier-1 switches a pod {tier1}, "
    "tier-2 switches {tier2}, hosts a ToR {hosts_per_tor}"
)
_LEAF_SPINE = "Fabric: leaves {tors}, spines {tier1}, hosts a leaf {hosts_per_tor}"
_SLOWEST, _FASTEST = 0.001, 1000  # the range of the agent's --trace-rate


def _fabric(topology_file: str | None, shape: dict[str, int]) -> tuple[Clos, list[str]]:
    clos, differences = Clos(), list[str]()
    if topology_file:
        try:
            clos, differences = nearest_clos(load_topology(topology_file))
        except ValueError as error:
            raise UserError(f"{topology_file}: {error}.") from None
    elif len(shape) < len(asdict(clos)):
        click.echo("What is not given is as in the paper's fabric.", err=True)
    clos = replace(clos, **shape)
    if clos.racks < 2:
        raise UserError("The theorems need at least two racks. Raise --tors or --pods.")
    if clos.pods > 1 and not clos.tier2:
        raise UserError("Several pods need switches to join them. Give --tier2.")
    return clos, differences


def _agent_rate(safe: float) -> float:
    """Round down to two digits, and to what the agent takes. Above 1 it counts whole traces."""
    rate = float(Context(prec=2, rounding=ROUND_DOWN).create_decimal(repr(safe)))
    return min(max(rate if rate < 1 else int(rate), _SLOWEST), _FASTEST)


def _prose(plan: dict[str, Any]) -> Iterator[str]:
    yield from _trace_rate(plan)
    if plan["host_limit"]:
        yield from _host_limit(plan["host_limit"])
    yield from _noise(plan["theorem2"])
    rate = plan["trace_rate"]
    if rate > plan["theorem1"]["counted_trace_rate"]:
        yield "\nEven the agent's lowest rate is too much. Raise the switches' limit."
    yield f"\nGive every agent this flag, or DROPVOTE_TRACE_RATE={rate:g}:\n  --trace-rate {rate:g}"


def _trace_rate(plan: dict[str, Any]) -> Iterator[str]:
    clos, first = plan["clos"], plan["theorem1"]
    yield (_THREE_TIERS if clos["tier2"] else _LEAF_SPINE).format(**clos)
    tiers = _TIERS if clos["tier2"] else _LEAF_SPINE_TIERS
    for difference in plan["differences"]:
        yield f"  It is not the paper's Clos, so these are estimates: {difference}."
    yield f"\nSafe trace rate, for switches that send {first['icmp_limit']:g} ICMP replies a second"
    yield f"  Theorem 1: every host may trace at once at {first['trace_rate']:.3g} a second."
    yield (
        f"  Counting replies in both directions: {first['counted_trace_rate']:.3g} a second. "
        f"The first to reach its limit is {tiers[first['busiest_tier']]}."
    )


def _host_limit(limit: dict[str, float]) -> Iterator[str]:
    yield f"\nWith switches that also send each host only {limit['replies']:g} a second"
    yield (
        f"  A host gets up to {limit['traces']:.3g} whole traces a second, "
        f"and {limit['replies']:g} through any one switch."
    )
    yield "  The agent learns this limit and keeps to it. `dropvote doctor --probe` measures it."


def _noise(second: dict[str, Any]) -> Iterator[str]:
    yield (
        f"\nNoise tolerated, with {second['failures']} bad link{'s' * (second['failures'] > 1)} at "
        f"{100 * second['drop_rate']:g}% "
        f"and flows of {second['min_packets']} to {second['max_packets']} packets"
    )
    if second["holds"]:
        yield f"  Theorem 2 holds: good links may drop up to {second['noise']:.3g} of packets."
        return
    for condition in second["unmet"]:
        yield f"  Theorem 2's conditions do not hold: {condition}."
    if second["noise"] is not None:
        yield f"  Its formula gives {second['noise']:.3g} for good links, with no guarantee."
    yield "  The conditions are sufficient, not necessary: `dropvote simulate` tries a fabric."


@click.command()
@click.option(
    "--topology",
    "topology_file",
    type=click.Path(dir_okay=False),
    metavar="FILE",
    help="Read the fabric's shape from this file. The next five options override it.",
)
@clos_options
@click.option(
    "--icmp-limit",
    type=Count(1),
    default=100,
    help="ICMP replies that a switch may send a second (T_max).",
)
@click.option(
    "--icmp-host-limit",
    type=Count(0),
    default=int(ICMP_RATE),
    help="ICMP replies that a switch sends any one host a second. 0 is no limit.",
)
@click.option("--failures", type=Count(1), default=1, help="Bad links at one time (k).")
@click.option("--drop-rate", type=Rate(), default="0.05%", help="Of a bad link (p_b).")
@click.option("--min-packets", type=Count(1), default=1, help="Of a flow (c_l).")
@click.option("--max-packets", type=Count(1), default=100, help="Of a flow (c_u).")
@format_option
def plan(
    topology_file: str | None,
    shape: dict[str, int],
    icmp_limit: int,
    icmp_host_limit: int,
    failures: int,
    drop_rate: float,
    min_packets: int,
    max_packets: int,
    output_format: str,
) -> None:
    """Work out the safe trace rate and the noise tolerated, by the paper's Theorems 1 and 2."""
    if min_packets > max_packets:
        raise UserError(f"--min-packets is {min_packets}, so raise --max-packets ({max_packets}).")
    clos, differences = _fabric(topology_file, shape)
    replies = bounds.replies_per_trace(clos)
    counted = icmp_limit / max(replies.values())
    bound = bounds.tolerated_noise(clos, failures, drop_rate, min_packets, max_packets)
    unmet = bound.unmet + (["it needs the paper's regular Clos"] if differences else [])
    traces = min(bounds.traces_under_host_limit(clos, icmp_host_limit), _agent_rate(counted))
    host_limit = {"replies": icmp_host_limit, "traces": traces}
    result = {
        "v": 1,
        "type": "plan",
        "clos": asdict(clos),
        "differences": differences,
        "trace_rate": _agent_rate(counted),
        "theorem1": {
            "icmp_limit": icmp_limit,
            "trace_rate": bounds.safe_trace_rate(clos, icmp_limit),
            "counted_trace_rate": counted,
            "busiest_tier": max(replies, key=replies.__getitem__),
        },
        "host_limit": host_limit if icmp_host_limit else None,
        "theorem2": {
            "failures": failures,
            "drop_rate": drop_rate,
            "min_packets": min_packets,
            "max_packets": max_packets,
            "holds": not unmet,
            "unmet": unmet,
            "alpha": bound.alpha,
            "noise": bound.noise,
        },
    }
    click.echo(orjson.dumps(result) if output_format == "json" else "\n".join(_prose(result)))

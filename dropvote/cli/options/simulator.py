"""The options that choose and vary a scenario, shared by `simulate` and `feed`."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import click

from dropvote.cli.options.clos import Rate, clos_options
from dropvote.errors import UserError
from dropvote.simulator.agents import MAX_FLOWS_PER_HOST
from dropvote.simulator.fabric import MAX_HOSTS_PER_TOR
from dropvote.simulator.scenario import Fault, Scenario, Where
from dropvote.simulator.scenarios import SCENARIOS
from dropvote.simulator.simulation import Simulation

MAX_LINKS = 5_000_000


def _list_scenarios(ctx: click.Context, param: click.Parameter, wanted: bool) -> None:
    if wanted:
        width = max(map(len, SCENARIOS))
        for name, scenario in SCENARIOS.items():
            click.echo(f"{name:{width}}  {scenario.summary}")
        ctx.exit()


def _vary(
    scenario: Scenario,
    shape: dict[str, int],
    failures: int | None,
    drop_rate: float | None,
    where: str | None,
    flows_per_host: int | None,
    no_heartbeats: bool,
    no_segments: bool,
    older_agents: bool,
    **fields: Any,
) -> Scenario:
    """Apply the options that were given."""
    faults = scenario.faults
    if failures is not None:
        faults = (replace(faults[-1], count=failures) if faults else Fault(failures),)
    if drop_rate is not None:
        faults = tuple(replace(f, low=drop_rate, high=drop_rate) for f in faults or [Fault(1)])
    if where is not None:
        faults = tuple(replace(f, where=Where(where)) for f in faults or [Fault(1)])
    if flows_per_host is not None:
        fields["flows_per_host"] = (flows_per_host, flows_per_host)
    return replace(
        scenario,
        faults=faults,
        clos=replace(scenario.clos, **shape),
        heartbeats=scenario.heartbeats and not no_heartbeats,
        segments=scenario.segments and not no_segments,
        tells_causes=scenario.tells_causes and not older_agents,
        **{name: value for name, value in fields.items() if value is not None},
    )


def _check_size(scenario: Scenario) -> None:
    clos = scenario.clos
    racks = max(2, scenario.hot_tors)
    if clos.racks < racks:
        raise UserError(f"This scenario needs at least {racks} racks. Raise --tors or --pods.")
    if scenario.outside_share and clos.pods < 2:
        raise UserError("This scenario reaches other sites through a top tier. Raise --pods.")
    if clos.hosts_per_tor > MAX_HOSTS_PER_TOR:
        raise UserError(f"A simulated rack holds {MAX_HOSTS_PER_TOR} hosts. Lower --hosts-per-tor.")
    if clos.links > MAX_LINKS:
        raise UserError(
            f"That fabric has {clos.links:,} links, and the simulator takes {MAX_LINKS:,}. "
            "Lower --pods or --tors."
        )


def simulation_options(default: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Add the scenario's options to a command, which gets them as `simulation`."""
    variations: dict[str, dict[str, Any]] = {
        "failures": {"type": click.IntRange(0), "help": "How many links fail."},
        "drop_rate": {"type": Rate(), "help": "Of every failed link, such as 0.01 or 1%."},
        "where": {"type": click.Choice([w.value for w in Where]), "help": "Which links may fail."},
        "noise": {"type": Rate(), "help": "The highest drop rate of a good link."},
        "flows_per_host": {"type": click.IntRange(1, MAX_FLOWS_PER_HOST), "help": "In an epoch."},
        "silent_hops": {"type": Rate(), "help": "Share of probes that get no answer."},
        "traces_per_host": {"type": click.IntRange(0), "help": "The most in one epoch."},
        "no_heartbeats": {"is_flag": True, "help": "Leave out heartbeats."},
        "no_segments": {"is_flag": True, "help": "Leave `segments` out of retransmission events."},
        "older_agents": {
            "is_flag": True,
            "help": "Leave out the evidence that tells causes apart.",
        },
    }
    options = [
        click.option(
            "--scenario",
            type=click.Choice(list(SCENARIOS), case_sensitive=False),
            default=default,
            metavar="NAME",
            help="The options after --seed vary it.",
        ),
        click.option(
            "--list",
            is_flag=True,
            is_eager=True,
            expose_value=False,
            callback=_list_scenarios,
            help="List the scenarios and exit.",
        ),
        click.option("--seed", type=click.IntRange(0), default=0, help="Fixes faults and traffic."),
        *(click.option("--" + n.replace("_", "-"), **v) for n, v in variations.items()),
    ]

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        @clos_options
        @functools.wraps(command)
        def with_simulation(scenario: str, seed: int, shape: dict[str, int], **rest: Any) -> Any:
            varied = _vary(SCENARIOS[scenario], shape, **{n: rest.pop(n) for n in variations})
            _check_size(varied)
            return command(simulation=Simulation(varied, seed), **rest)

        for option in reversed(options):
            with_simulation = option(with_simulation)
        return with_simulation

    return decorate

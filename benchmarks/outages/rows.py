"""Play scenarios at random places, and print what was expected and what was said."""

from argparse import ArgumentParser, Namespace
from dataclasses import replace

from dropvote.evaluation.outages import can_be_told, judge
from dropvote.simulator import Simulation
from dropvote.simulator.outages import LARGE_OUTAGES, OUTAGES, PRODUCTION_FABRICS

_SHOWN = 6  # lines of each list


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(OUTAGES)}")
    parser.add_argument("--seed", type=int, default=0, help="of the first run")
    parser.add_argument("--runs", type=int, default=1)
    parser.add_argument("--epochs", type=int, help="default: 12, or until incidents should end")
    parser.add_argument("--hosts", type=int, choices=PRODUCTION_FABRICS, help="default: its own")
    parser.add_argument("--older-agents", action="store_true", help="that do not tell causes")
    parser.add_argument("--verbose", "-v", action="store_true", help="explain right runs too")


def main(arguments: Namespace) -> int | str:
    scenarios, right, runs = OUTAGES | LARGE_OUTAGES, 0, 0
    if unknown := set(arguments.names) - scenarios.keys():
        return f"No such scenario: {', '.join(sorted(unknown))}. --help lists them."
    for name in arguments.names or OUTAGES:
        scenario = replace(scenarios[name], tells_causes=not arguments.older_agents)
        scenario = replace(scenario, clos=PRODUCTION_FABRICS.get(arguments.hosts, scenario.clos))
        if not can_be_told(scenario):
            print(f"skip  {name}: older agents report nothing that shows it")
            continue
        for seed in range(arguments.seed, arguments.seed + arguments.runs):
            result = judge(Simulation(scenario, seed), arguments.epochs)
            right, runs = right + (not result.problems), runs + 1
            print("WRONG" if result.problems else "right", f"{name} --seed {seed}", flush=True)
            if result.problems or arguments.verbose:
                for title, lines in vars(result).items():
                    more = [f"and {len(lines) - _SHOWN} more"] * (len(lines) > _SHOWN)
                    for line in lines[:_SHOWN] + more:
                        print(f"      {title:10}{line}")
    print(f"{right} of {runs} runs are right")
    return int(right < runs)

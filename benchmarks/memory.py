"""What memory adds to the blame, in simulated production: `python -m benchmarks.memory PART`.

Epochs go through the analysis and the incidents, with default settings, on 320 hosts.

    faint    the time from a fault's start to its incident, by drop rate
    repair   the time from the repair of a link that dropped 0.1% to its incident's end
"""

import argparse
import math
from dataclasses import replace
from statistics import median

from dropvote.evaluation.playing import Player
from dropvote.events import DEFAULT_EPOCH
from dropvote.simulator import SCENARIOS, Fault, Simulation, Where

FIRST_SEED = 2_000_000  # the memory's bar was set with lower ones in view
FAULTS, EPOCHS = 12, 30  # of each row, and for each fault
ROWS = {Where.ANYWHERE: (5e-5, 1e-4), Where.BETWEEN_SWITCHES: (2e-5, 5e-5, 1e-4)}


def minutes_until(player: Player, resolution: str | None, epochs: int, **state: bool) -> float:
    """Give the time until the failed link has an incident with this resolution, if it does."""
    (link,) = player.simulation.truth.links
    for number, said in enumerate(player.play(epochs, **state), 1):
        if any(link in each.links and each.resolution == resolution for each in said.changed):
            return number * DEFAULT_EPOCH / 60
    return math.inf


def faint() -> None:
    print("| link | drop rate | found in 15 minutes | median, minutes |\n|---|---|---|---|")
    for where, rates in ROWS.items():
        for rate in rates:
            scenario = replace(SCENARIOS["production"], faults=(Fault(1, rate, rate, where),))
            players = (Player(Simulation(scenario, FIRST_SEED + n)) for n in range(FAULTS))
            minutes = [minutes_until(player, None, EPOCHS) for player in players]
            found = f"{sum(map(math.isfinite, minutes))} of {FAULTS}"
            print(f"| {where} | {rate:.3%} | {found} | {median(minutes):g} |", flush=True)


def repair() -> None:
    minutes, wrongly = [], 0
    for number in range(FAULTS):
        simulation = Simulation(SCENARIOS["production"], FIRST_SEED + number)
        repaired, *drained = players = [Player(simulation) for _ in range(1 + (number < 3))]
        if all(minutes_until(player, None, 6) < math.inf for player in players):
            minutes.append(minutes_until(repaired, "repaired", 20, repaired=True))
            wrongly += any(minutes_until(p, "repaired", 20, drained=True) < 99 for p in drained)
    print(f"minutes until an incident resolves as repaired: {sorted(minutes)}")
    print(f"drained links called repaired, of the first 3: {wrongly}")


def main() -> None:
    formatter = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=formatter)
    parts = {"faint": faint, "repair": repair}
    parser.add_argument("part", choices=parts)
    parts[parser.parse_args().part]()


if __name__ == "__main__":
    main()

"""What memory adds to the blame, in simulated production: `python -m benchmarks.memory PART`.

Epochs go through the analysis and the sink's incidents, with default settings, on 320 hosts.

    faint    the time from a fault's start to its incident, by drop rate. --plot draws it.
    healthy  the incidents that open in 24 healthy hours
    repair   the time from the repair of a link that dropped 0.1% to its incident's end
"""

import argparse
import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from statistics import median
from typing import Self

import orjson

from dropvote.analysis import Analyzer
from dropvote.events import DEFAULT_EPOCH
from dropvote.incidents import Incident, Policy, Tracker
from dropvote.simulator import SCENARIOS, Fault, Scenario, Simulation, Where
from sinks.records import parse_ranking

FIRST_SEED = 2_000_000  # the memory's bar was set with lower ones in view
HOUR = 3600 // DEFAULT_EPOCH  # epochs
HEALTHY = SCENARIOS["production-healthy"]
# Each drop rate, the epochs that it is given, and its faults.
FAINT = {1e-5: (HOUR, 24), 2e-5: (HOUR // 4, 48), 5e-5: (HOUR // 4, 12), 1e-4: (HOUR // 4, 12)}
# Each case's background, where its fault is, the healthy epochs before it, and its drop rates.
CASES = {
    "between switches": (HEALTHY, Where.BETWEEN_SWITCHES, 0, list(FAINT)),
    "later": (HEALTHY, Where.BETWEEN_SWITCHES, HOUR // 4, [2e-5]),
    "passing loss": (replace(HEALTHY, lasting_loss=False), Where.BETWEEN_SWITCHES, 0, [2e-5]),
    "anywhere": (HEALTHY, Where.ANYWHERE, 0, [2e-5, 5e-5, 1e-4]),
}


class Run:
    def __init__(self, scenario: Scenario, number: int) -> None:
        self.simulation = Simulation(scenario, FIRST_SEED + number)
        self._analyzer, self._tracker = Analyzer(self.simulation.topology), Tracker(Policy())
        self._memory, self._epoch = b"", 0

    def run(self, epochs: int, **state: bool) -> Iterator[list[Incident]]:
        """Yield the incidents after each epoch."""
        for _ in range(epochs):
            evidence = self.simulation.epoch(self._epoch, **state).evidence()
            result = self._analyzer.analyze(evidence, self._memory)
            self._memory, self._epoch = result.memory, self._epoch + 1
            self._tracker.add(parse_ranking(orjson.dumps(result.ranking)))
            yield list(self._tracker.incidents)

    def after(self, healthy_epochs: int) -> Self:
        for _ in self.run(healthy_epochs, repaired=True):
            pass
        return self

    def minutes_until(self, resolution: str | None, epochs: int, **state: bool) -> float:
        """Give the time until the failed link has an incident with this resolution, if it does."""
        (link,) = self.simulation.truth.links
        for number, incidents in enumerate(self.run(epochs, **state), 1):
            if any(link in i.links and i.resolution == resolution for i in incidents):
                return number * DEFAULT_EPOCH / 60
        return math.inf


def faint(plot: Path | None) -> None:
    print("| case | drop rate | within | found | median, minutes |\n|---|---|---|---|---|")
    times: dict[str, dict[float, list[float]]] = {name: {} for name in CASES}
    for name, (background, where, before, rates) in CASES.items():
        for rate in rates:
            epochs, faults = FAINT[rate]
            scenario = replace(background, faults=(Fault(1, rate, rate, where),))
            minutes = [
                Run(scenario, n).after(before).minutes_until(None, epochs) for n in range(faults)
            ]
            times[name][rate], found = minutes, sum(map(math.isfinite, minutes))
            cells = f"{rate:.3%} | {60 * epochs // HOUR} minutes | {found} of {faults}"
            print(f"| {name} | {cells} | {median(minutes):g} |", flush=True)
    if plot:
        draw(times, plot)


def draw(times: dict[str, dict[float, list[float]]], file: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 3.6), layout="constrained")
    axes, never = figure.subplots(), 100
    styles = [("#D55E00", "s", 0.8), ("#009E73", "^", 0.93), ("#0072B2", "o", 1.08)]
    styles += [("#555555", "x", 1.25)]
    for (name, by_rate), (colour, marker, shift) in zip(times.items(), styles, strict=True):
        points = [
            (rate * shift * (1 + 0.002 * (n - len(minutes) / 2)), min(time, never))
            for rate, minutes in by_rate.items()
            for n, time in enumerate(minutes)
        ]
        axes.loglog(*zip(*points, strict=True), marker, color=colour, markersize=3, label=name)
    axes.minorticks_off()
    axes.set_xticks(list(FAINT), [f"{rate:.3%}" for rate in FAINT])
    axes.set_yticks([1, 2, 5, 15, 60, never], ["1", "2", "5", "15", "60", "not found"])
    axes.set(xlabel="drop rate of the link", ylabel="minutes to its incident")
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    axes.legend(frameon=False)
    figure.savefig(file, dpi=90)


def healthy() -> None:
    for number in range(4):
        runs = Run(HEALTHY, number).run(6 * HOUR)
        opened = {incident.id: incident for incidents in runs for incident in incidents}
        links = [incident.title for incident in opened.values()]
        print(f"6 hours of fabric {number + 1} of 4: {len(links)} incidents", *links, flush=True)


def repair() -> None:
    minutes, wrongly = [], 0
    for number in range(12):
        fabrics = [Run(SCENARIOS["production"], number) for _ in range(1 + (number < 3))]
        if all(fabric.minutes_until(None, 6) < math.inf for fabric in fabrics):
            minutes.append(fabrics[0].minutes_until("repaired", 20, repaired=True))
            wrongly += any(f.minutes_until("repaired", 20, drained=True) < 99 for f in fabrics[1:])
    print(f"minutes until an incident resolves as repaired: {sorted(minutes)}")
    print(f"drained links called repaired, of the first 3: {wrongly}")


def main() -> None:
    formatter = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=formatter)
    parser.add_argument("part", choices=["faint", "healthy", "repair"])
    parser.add_argument("--plot", type=Path, metavar="FILE")
    arguments = parser.parse_args()
    if arguments.part == "faint":
        faint(arguments.plot)
    else:
        {"healthy": healthy, "repair": repair}[arguments.part]()


if __name__ == "__main__":
    main()

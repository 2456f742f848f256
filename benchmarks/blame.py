"""The time and memory that the analysis of one epoch takes: `python -m benchmarks.blame`.

An epoch's time runs from its evidence to its finished ranking: resolving traces, votes, Algorithm 1
and the default blame. Verdicts are timed beside it. Each fabric gets a fresh process, so that its
peak memory holds the topology, the evidence and the analysis, and none of the simulator.
"""

import argparse
import pickle
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from statistics import median

from dropvote.analysis import Analyzer
from dropvote.evaluation.trials import HELD_OUT_SEED
from dropvote.simulator import SCENARIOS, Scenario, Simulation

_MILLION = SCENARIOS["million-links"]
_TENTH = replace(_MILLION, flows_per_host=(6, 6))

# A scenario, its epochs, and how often each is analysed.
ROWS: dict[str, tuple[Scenario, int, int]] = {
    "paper": (SCENARIOS["thirty-failures"], 20, 3),
    "fleet": (SCENARIOS["fleet"], 1, 5),
    "million-tenth": (_TENTH, 1, 5),
    "million": (_MILLION, 1, 5),
    "million-silent": (replace(_MILLION, silent_hops=0.15), 1, 3),
}
COLUMNS = "row | links | flows | set-up, s | epoch, ms | verdicts, ms | peak, MB | faults found"


def save(name: str, file: Path) -> None:
    scenario, epochs, _ = ROWS[name]
    simulations = [Simulation(scenario, HELD_OUT_SEED + number) for number in range(epochs)]
    cases = [(simulation.epoch().evidence(), simulation.truth.links) for simulation in simulations]
    file.write_bytes(pickle.dumps((simulations[0].topology, cases)))


def peak_megabytes() -> float:
    # getrusage would count the parent's peak too, which a child inherits.
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1024


def measure(name: str, file: Path) -> str:
    topology, cases = pickle.loads(file.read_bytes())
    start = time.perf_counter()
    analyzer = Analyzer(topology)
    set_up = time.perf_counter() - start
    epochs, verdicts, found, failed = [], [], 0, 0
    for evidence, truth in cases:
        for _ in range(ROWS[name][2]):
            start = time.perf_counter()
            result = analyzer.analyze(evidence)
            ranked = time.perf_counter()
            flows = sum(1 for _ in result.verdicts())
            epochs.append(ranked - start)
            verdicts.append(time.perf_counter() - ranked)
        found += sum((link["from"], link["to"]) in truth for link in result.ranking["blamed"])
        failed += len(truth)
    return (
        f"{name} | {2 * len(topology.cables):,} | {flows:,} | {set_up:.2f} | "
        f"{1000 * median(epochs):,.0f} | {1000 * median(verdicts):,.0f} | "
        f"{peak_megabytes():,.0f} | {found} of {failed}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"of {', '.join(ROWS)}; default all")
    parser.add_argument("--measure", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := set(arguments.rows) - ROWS.keys():
        parser.error(f"no such row: {', '.join(sorted(unknown))}")
    if arguments.measure:
        print(f"| {measure(arguments.rows[0], arguments.measure)} |")
        return
    print(f"| {COLUMNS} |\n|{'---|' * (COLUMNS.count('|') + 1)}", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "epochs.pickle")
        for name in arguments.rows or ROWS:
            save(name, file)
            child = [sys.executable, "-m", "benchmarks.blame", name, "--measure", str(file)]
            subprocess.run(child, check=True)


if __name__ == "__main__":
    main()

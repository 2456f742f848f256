"""The time and memory that the analysis of one epoch takes: `python -m benchmarks.blame`.

An epoch's time runs from its evidence to its finished ranking and memory: resolving traces, votes,
Algorithm 1 and the default blame. The join of events into evidence, and the verdicts, are timed
beside it. Each row is measured in fresh processes, in turn with the first release on the same
events, which git must have.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

from dropvote.codec import encode_event
from dropvote.evaluation.trials import HELD_OUT_SEED
from dropvote.simulator import SCENARIOS, Scenario, Simulation
from dropvote.simulator.scenarios import production
from dropvote.topology import save_topology

ROOT = Path(__file__).parents[1]
FIRST_RELEASE = "9bd1839"

_MILLION = SCENARIOS["million-links"]
_PRODUCTION = production("", 0.001, hosts=1600)

# A scenario, its epochs, and how many processes measure it.
ROWS: dict[str, tuple[Scenario, int, int]] = {
    "paper": (SCENARIOS["thirty-failures"], 20, 3),
    "flock": (replace(SCENARIOS["flock-uniform"], samples_per_host=0), 20, 3),
    "production-old": (replace(_PRODUCTION, old_agents=1), 3, 2),
    "production": (_PRODUCTION, 3, 1),
    "fleet": (SCENARIOS["fleet"], 1, 2),
    "million-tenth": (replace(_MILLION, flows_per_host=(6, 6)), 1, 1),
    "million": (_MILLION, 1, 1),
    "million-silent": (replace(_MILLION, silent_hops=0.15), 1, 1),
}
COLUMNS = (
    "row | links | flows | epoch, ms | first release, ms | ratio | ratio with the join | "
    "verdicts, ms | peak, MB | faults found"
)


def save(scenario: Scenario, epochs: int, folder: Path) -> None:
    truths = []
    for number in range(epochs):
        simulation = Simulation(scenario, HELD_OUT_SEED + number)
        lines = map(encode_event, simulation.epoch().events)
        (folder / f"{number}.jsonl").write_bytes(b"\n".join(lines))
        truths.append(list(simulation.truth.links))
    save_topology(simulation.topology, folder / "topology.json")
    (folder / "truths.json").write_text(json.dumps(truths))


def measured(tree: Path, folder: Path) -> dict[str, float]:
    program = [sys.executable, "-P", str(ROOT / "benchmarks/blame_timer.py"), str(folder)]
    environment = os.environ | {"PYTHONPATH": str(tree), "OPENBLAS_NUM_THREADS": "1"}
    figures: dict[str, float] = json.loads(subprocess.check_output(program, env=environment))
    return figures


def row(name: str, release: Path, folder: Path) -> str:
    scenario, epochs, processes = ROWS[name]
    save(scenario, epochs, folder)
    # The first release cannot read samples, so it would not be doing the same work.
    trees = [ROOT] if scenario.samples_per_host and scenario.old_agents < 1 else [ROOT, release]
    turns = [[measured(tree, folder) for tree in trees] for _ in range(processes)]
    now, *then = (min(runs, key=lambda run: run["epoch"]) for runs in zip(*turns, strict=True))
    before = [
        f"{1000 * run['epoch']:,.0f} | {now['epoch'] / run['epoch']:.2f} | "
        f"{(now['join'] + now['epoch']) / (run['join'] + run['epoch']):.2f}"
        for run in then
    ]
    return (
        f"| `{name}` | {scenario.clos.links:,} | {now['flows']:,} | {1000 * now['epoch']:,.0f} | "
        f"{before[0] if before else ' | | '} | {1000 * now['verdicts']:,.0f} | "
        f"{now['megabytes']:,.0f} | {now['found']} of {now['failed']} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"of {', '.join(ROWS)}; default all")
    arguments = parser.parse_args()
    if unknown := set(arguments.rows) - ROWS.keys():
        parser.error(f"no such row: {', '.join(sorted(unknown))}")
    print(f"| {COLUMNS} |\n|{'---|' * (COLUMNS.count('|') + 1)}", flush=True)
    with tempfile.TemporaryDirectory() as release, tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", FIRST_RELEASE, "dropvote"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
        for name in arguments.rows or ROWS:
            print(row(name, Path(release), Path(folder)), flush=True)


if __name__ == "__main__":
    main()

"""How well and how fast `topology learn` draws a fabric from five minutes of events."""

import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import click
import orjson

from dropvote.analysis import Analyzer
from dropvote.codec import encode_event
from dropvote.evaluation.scoring import Summary, score_epoch
from dropvote.simulator import Clos, Simulation
from dropvote.simulator.scenarios import production
from dropvote.topology import topology_from_json
from dropvote.topology.learn import learn_topology
from tests.support.answering import (
    BACK,
    INBOUND,
    LOOPBACK,
    SAME,
    Answering,
    match,
    shape,
    true_names,
)

EPOCHS = 10
FABRICS = {
    "two tiers": Clos(pods=1, tors=12, tier1=4, tier2=0, hosts_per_tor=10),
    "three tiers": Clos(pods=3, tors=4, tier1=3, tier2=4, hosts_per_tor=10),
}
LARGE = Clos(pods=10, tors=25, tier1=8, tier2=16, hosts_per_tor=40)


def renamed(entries, names):
    return [
        {key: names.get(v, v) if key in ("from", "to", "name") else v for key, v in entry.items()}
        for entry in entries
    ]


def score(topology, epoch, simulation, truth):
    """Score one epoch's blame, with each device or address under its true name."""
    names = {address: owners[0] for address, owners in truth.owners.items()}
    names |= {name: min(found) for name, found in true_names(topology, truth).items() if found}
    ranking = Analyzer(topology).analyze(epoch.evidence()).ranking
    named = {key: renamed(ranking[key], names) for key in ("blamed", "blamed_switches")}
    return score_epoch(named, [], simulation.truth, {}, truth, epoch.congested)


@click.group()
def main():
    pass


@main.command()
@click.option("--runs", default=10)
@click.option("--seed", default=1_000_000)
def blame(runs, seed):
    """Learn with three faults present, and blame the next epoch with each file."""
    for label, clos in FABRICS.items():
        scenario = replace(production("", 0.01, 0.003, 0.001), clos=clos)
        results = {way: [] for way in (LOOPBACK, INBOUND, BACK)}
        for number in range(seed, seed + runs):
            simulation = Simulation(scenario, number)
            epochs = list(map(simulation.epoch, range(EPOCHS + 1)))
            for way, rows in results.items():
                fabric = Answering(simulation.topology, way)
                events = fabric.reanswered(e for epoch in epochs[:-1] for e in epoch.events)
                learned, truth = learn_topology(events).topology, fabric.truth
                last = replace(epochs[-1], events=list(fabric.reanswered(epochs[-1].events)))
                found = match(learned, truth)
                scores = [score(each, last, simulation, truth) for each in (truth, learned)]
                rows.append((shape(learned) == shape(truth), found == SAME, found.merged, *scores))
        for way, rows in results.items():
            shapes, same, merged, true, learned = zip(*rows, strict=True)
            print(
                f"{label}, {way}: the true shape in {sum(shapes)} of {runs}, "
                f"each switch known by an address in {sum(same)}, {sum(map(len, merged))} merged; "
                f"F1 {Summary(learned).f1.value:.3f}, "
                f"with the true file {Summary(true).f1.value:.3f}"
            )


@main.command()
@click.option("--way", default=INBOUND, type=click.Choice([LOOPBACK, INBOUND, BACK]))
@click.option(
    "--keep", type=click.Path(path_type=Path), help="Write the events here, or reuse them."
)
def speed(way, keep):
    """Time the command on 10,000 hosts."""
    simulation = Simulation(replace(production("", 0.01, 0.001), clos=LARGE))
    fabric = Answering(simulation.topology, way)
    with TemporaryDirectory() as folder:
        path = keep or Path(folder, "events.jsonl")
        if not path.exists():
            with path.open("wb") as file:
                for number in range(EPOCHS):
                    events = fabric.reanswered(simulation.epoch(number).events)
                    file.writelines(encode_event(event) + b"\n" for event in events)
        command = [sys.executable, "-m", "dropvote", "topology", "learn", path]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as child:
            learned = topology_from_json(orjson.loads(child.stdout.read()))
            usage = os.wait4(child.pid, 0)[2]
        print(
            f"{path.stat().st_size >> 20:,} MiB of events: "
            f"{usage.ru_utime + usage.ru_stime:.0f} s of CPU, {usage.ru_maxrss >> 10} MiB; "
            f"the true fabric: {match(learned, fabric.truth) == SAME}"
        )


if __name__ == "__main__":
    main()

"""Count the incidents of 320 hosts with reboots, pods and congestion, on a healthy fabric."""

import gc
import time
from argparse import ArgumentParser, Namespace
from collections import Counter

from dropvote.evaluation.playing import Player
from dropvote.faults import NETWORK
from dropvote.simulator import SCENARIOS, Simulation
from dropvote.simulator.flows import EPOCH

FIRST_SEED = 3_000_000
_HOUR = round(3600 / EPOCH)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--scenario", choices=SCENARIOS, metavar="NAME", default="ordinary-life")
    parser.add_argument("--fabrics", type=int, default=12, help="each has the next seed")
    parser.add_argument("--hours", type=float, default=6, help="of each fabric")
    parser.add_argument("--seed", type=int, default=FIRST_SEED)


def main(arguments: Namespace) -> int:
    gc.set_threshold(100_000)  # events hold no cycles, and looking for some takes a fifth longer
    epochs, false = round(arguments.hours * _HOUR), set()
    for seed in range(arguments.seed, arguments.seed + arguments.fabrics):
        simulation, start = Simulation(SCENARIOS[arguments.scenario], seed), time.process_time()
        opened, blamed = {}, Counter[str]()
        for said in Player(simulation).play(epochs):
            for fault in said.faults:
                if fault.subject.kind in NETWORK and fault.cause != "congestion":
                    full = not said.congested.isdisjoint(fault.subject.links)
                    blamed["congested ports" if full else "others"] += 1
            for incident in said.changed:
                opened[incident.id] = f"{incident.cause} {incident.subject.kind}"
                if incident.is_the_network and (seed, incident.id) not in false:
                    false.add((seed, incident.id))
                    what = f"{incident.severity} {incident.cause} {incident.title}"
                    print(f"  seed {seed}, epoch {said.number}: {what}. {incident.fault.why}")
        happenings = simulation.schedule.between(0, epochs * EPOCH)
        print(
            f"seed {seed}: {epochs} epochs in {time.process_time() - start:.0f} s of CPU;",
            f"troubles {dict(Counter(each.trouble.kind for each in happenings))};",
            f"incidents {dict(Counter(opened.values()))}; blamed in an epoch {dict(blamed)}",
            flush=True,
        )
    print(f"{len(false)} incidents on the network in {arguments.fabrics * arguments.hours:g} hours")
    return int(bool(false))

"""Time an epoch's analysis among 10,000 hosts, healthy and in large outages."""

import time
from argparse import ArgumentParser, Namespace
from collections import Counter

from dropvote.analysis import Analyzer
from dropvote.incidents import faults_in
from dropvote.simulator import Simulation
from dropvote.simulator.outages import LARGE_OUTAGES

_HEALTHY = "large-quiet"
_EPOCHS = range(2, 6)  # one before the outage, the one in which it begins, and two more
_SECONDS, _TIMES_HEALTHY = 4.0, 5.0  # the target is the greater


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(LARGE_OUTAGES)}")
    parser.add_argument("--seed", type=int, default=0)


def main(arguments: Namespace) -> int | str:
    if unknown := set(arguments.names) - LARGE_OUTAGES.keys():
        return f"No such scenario: {', '.join(sorted(unknown))}. --help lists them."
    print("| scenario | flows | CPU of each epoch, s | worst to healthy | target | last faults |")
    print("|---" * 6 + "|")
    healthy, missed = 0.0, False
    for name in dict.fromkeys([_HEALTHY, *(arguments.names or LARGE_OUTAGES)]):
        simulation = Simulation(LARGE_OUTAGES[name], arguments.seed)
        analyzer, memory, seconds = Analyzer(simulation.topology), b"", []
        for number in _EPOCHS:
            evidence = simulation.epoch(number).evidence()
            start = time.process_time()
            result = analyzer.analyze(evidence, memory)
            seconds.append(time.process_time() - start)
            memory = result.memory
        del seconds[0]  # it only fills the caches and the memory
        healthy = healthy or sorted(seconds)[1]
        met = max(seconds) <= max(_SECONDS, _TIMES_HEALTHY * healthy)
        missed |= not met
        faults = Counter(f"{f.cause} {f.subject.kind}" for f in faults_in(result.ranking))
        cells = (
            *(f"`{name}`", f"{len(evidence.flows):,}", ", ".join(f"{s:.1f}" for s in seconds)),
            *(f"{max(seconds) / healthy:.1f}", "met" if met else "MISSED"),
            ", ".join(f"{count} {what}" for what, count in faults.most_common()),
        )
        print("|", " | ".join(cells), "|", flush=True)
    return int(missed)

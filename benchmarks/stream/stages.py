"""The CPU time of each stage for one epoch, and the memory of the worker that ranks. No broker."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from types import SimpleNamespace

import click
from faust.types import TP

from benchmarks.stream.rig import LOADS, PAST, Traffic
from dropvote.analysis import Analyzer
from dropvote.topology import load_topology, save_topology
from streams.epochs.window import Timing
from streams.faust_internals.batches import Batch, Fetched
from streams.metrics import Metrics
from streams.rank import RankStage
from streams.tally import TallyStage
from streams.worker import tune_memory

TIMING = Timing(epoch=30, grace=5.0, max_skew=300.0)
RECORDS_PER_BATCH = 2_000


def _tally(traffic: Traffic) -> tuple[list[bytes], float]:
    """Give the partials, of which the last closes the epoch, and the seconds that they took."""
    partials, seconds = [], 0.0
    stage = TallyStage(TIMING, lambda _, partial: partials.append(partial), Metrics())
    records = (
        SimpleNamespace(value=value, headers=())
        for *_, value in traffic.records(PAST, per_record=10)
    )

    def read(some: list, now: float, through: float) -> None:
        batch = Batch({TP("events", 0): Fetched(some, now, through)}, {"events": 1}, now)
        partials.append(stage.read(batch))

    end = PAST + TIMING.epoch
    while some := list(islice(records, RECORDS_PER_BATCH)):
        started = time.process_time()
        read(some, PAST + 1, PAST)
        seconds += time.process_time() - started
    for now in range(PAST + 2, end + 6):
        read([], now, now)
    return list(filter(None, partials)), seconds


def _rank(partials: list[bytes], topology: Path) -> dict[str, str]:
    analyzer, times = Analyzer(load_topology(topology)), []
    tune_memory()

    def publish(epoch):
        times.append(time.process_time())
        result = analyzer.analyze(epoch.evidence, epoch.memory)
        times.append(time.process_time())
        return result.memory

    stage = RankStage({}, TIMING, publish, Metrics())
    started = time.process_time()
    for offset, partial in enumerate(partials):
        closing = time.process_time()
        stage.read(offset, partial)
    joined, analysed = times
    peak = Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]
    return {
        "rank, as the parts come": f"{closing - started:.1f} s",
        "rank, after the grace: the evidence": f"{joined - closing:.1f} s",
        "rank, after the grace: the analysis": f"{analysed - joined:.1f} s",
        "peak memory of the worker that ranks": f"{int(peak) / 1024:.0f} MB",
    }


@click.command()
@click.option("--load", type=click.Choice(list(LOADS)), default="sampled-fleet")
def stages(load: str) -> None:
    """CPU seconds of each stage for one epoch, without Kafka's client."""
    traffic = Traffic(load)
    click.echo(f"{traffic.hosts} hosts, {traffic.flows} flows, {traffic.events} events an epoch\n")
    tune_memory()
    partials, seconds = _tally(traffic)
    click.echo(f"| work | cost |\n|---|---|\n| tally, shared by the workers | {seconds:.1f} s |")
    afresh = multiprocessing.get_context("spawn")
    with TemporaryDirectory() as directory, ProcessPoolExecutor(1, afresh) as worker:
        topology = Path(directory) / "topology.json"
        save_topology(traffic.simulation.topology, topology)
        for work, cost in worker.submit(_rank, partials, topology).result().items():
            click.echo(f"| {work} | {cost} |")

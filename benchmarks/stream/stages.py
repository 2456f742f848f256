"""The CPU time of each stage for one epoch, with no broker."""

import time
from collections import Counter, defaultdict
from contextlib import contextmanager
from itertools import islice
from types import SimpleNamespace

import click
from faust.types import TP

from benchmarks.stream.rig import LOADS, PAST, Traffic
from dropvote.analysis import Analyzer
from streams.epochs.window import Timing
from streams.faust_internals.batches import Batch, Fetched
from streams.layout import EVENTS, PARTIALS, SHARDS, SUMS
from streams.metrics import Metrics
from streams.publish import Publisher
from streams.stages.close import CloseStage
from streams.stages.rank import RankStage
from streams.stages.sum import SumStage
from streams.stages.tally import TallyStage
from streams.worker import tune_collector, tune_heap

TIMING = Timing(epoch=30, grace=5.0, max_skew=300.0)
RECORDS_PER_BATCH = 2_000


class Pipeline:
    def __init__(self, analyzer: Analyzer) -> None:
        self.logs, self.seconds, self._analyzer = defaultdict(list), Counter(), analyzer

    def send(self, topic, value, key=None, partition=0) -> None:
        self.logs[topic, partition].append(value)

    def current(self) -> Analyzer:
        return self._analyzer

    @contextmanager
    def timed(self, stage: str):
        started = time.process_time()
        yield
        self.seconds[stage] += time.process_time() - started

    def tally(self, records) -> None:
        stage = TallyStage(TIMING, self.send, Metrics())

        def read(some: list, now: float, through: float) -> None:
            batch = Batch({TP("events", 0): Fetched(some, now, through)}, {"events": 1}, now)
            with self.timed("tally"):
                notices, mark = stage.read(batch)
            self.logs[PARTIALS, 0] += filter(None, [*notices, mark])

        while some := list(islice(records, RECORDS_PER_BATCH)):
            read(some, PAST + 1, PAST)
        for now in range(PAST + 2, PAST + TIMING.epoch + 6):
            read([], now, now)

    def finish(self) -> None:
        self._run("close", CloseStage({}, TIMING, self.send, Metrics()), PARTIALS)
        shards = [SumStage({}, shard, self.current, self.send) for shard in range(SHARDS)]
        for shard, stage in enumerate(shards):
            self._run("sum", stage, EVENTS, shard)
        publisher = Publisher(self, TIMING.grace, self, Metrics())
        self._run("rank", RankStage({}, publisher.publish, Metrics()), SUMS)
        for shard, stage in enumerate(shards):
            self._run("verdicts", stage, EVENTS, shard)

    def _run(self, name: str, stage, topic: str, partition: int = 0) -> None:
        with self.timed(name):
            unread = self.logs[topic, partition][stage.offset :]
            for offset, record in enumerate(unread, stage.offset):
                stage.read(offset, record)


@click.command()
@click.option("--load", type=click.Choice(list(LOADS)), default="sampled-fleet")
def stages(load: str) -> None:
    """CPU seconds of each stage for one epoch, without Kafka's client."""
    traffic = Traffic(load)
    click.echo(f"{traffic.hosts} hosts, {traffic.flows} flows, {traffic.events} events an epoch\n")
    pipeline = Pipeline(Analyzer(traffic.simulation.topology))
    tune_heap()
    tune_collector()
    records = traffic.records(PAST, per_record=None)
    pipeline.tally(SimpleNamespace(value=value, headers=()) for *_, value in records)
    pipeline.finish()
    click.echo("| stage | CPU, s | share |\n|---|---|---|")
    for stage, seconds in pipeline.seconds.items():
        click.echo(f"| {stage} | {seconds:.2f} | {seconds / pipeline.seconds.total():.0%} |")

"""`dropvote stream`."""

import os
import signal
import sys

import click

from dropvote.analysis import Settings
from dropvote.cli.options.analysis import analysis_options
from dropvote.cli.options.common import Seconds, epoch_option, grace_option, topology_option
from dropvote.endpoints import Endpoint, HostPort
from dropvote.kafka.settings import KafkaSettings, kafka_options
from dropvote.topology.watched import WatchedTopology
from dropvote.web.config import web_config_option
from streams import endpoints
from streams.access import Access
from streams.app import StreamApp
from streams.epochs.window import Timing
from streams.metrics import Metrics
from streams.publish import Analyzers
from streams.worker import RESTARTED, Worker, tune_heap


@click.command()
@kafka_options()
@topology_option
@epoch_option
@grace_option
@click.option(
    "--max-skew",
    type=Seconds(1, 10**9),
    default=300.0,
    metavar="SECONDS",
    help="A host whose clock is further off than this is named and left out.",
)
@click.option(
    "--partitions",
    type=click.IntRange(1, 1024),
    default=8,
    metavar="N",
    help="Partitions of each topic of events or verdicts that has to be created.",
)
@click.option(
    "--listen",
    type=HostPort(),
    show_default=f"{endpoints.DEFAULT}, or a free port if that is taken",
    help="Where to serve /metrics, /healthz and /readyz.",
)
@web_config_option
@analysis_options
def stream(
    kafka: KafkaSettings,
    topology_file: str | None,
    epoch: int,
    grace: float,
    max_skew: float,
    partitions: int,
    listen: Endpoint | None,
    web_config: str | None,
    settings: Settings,
) -> None:
    """Turn events in Kafka into one ranking an epoch, and a verdict for each flow.

    Start more workers with the same options to share the load. A changed topology file takes
    effect with no restart.
    """
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: sys.exit(0))
    tune_heap()
    analyzers = Analyzers(WatchedTopology(topology_file), settings)
    metrics = Metrics(kafka.fabric)
    access = Access(kafka, epoch, metrics)
    worker = Worker(access)
    metrics.ready.set_function(lambda: worker.unready() is None)
    metrics.topology_ok.set_function(lambda: analyzers.topology.error is None)
    address = endpoints.serve(
        listen, metrics.registry, worker.unhealthy, worker.unready, web_config
    )
    access.wait(partitions, RESTARTED in os.environ)
    timing = Timing(epoch, grace, max_skew)
    worker.run(lambda: StreamApp(kafka, access, timing, analyzers, metrics), address)

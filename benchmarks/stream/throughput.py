"""Events a second through one worker's whole job, beside simpler jobs on the same records."""

import math
import subprocess
import sys
import time
from pathlib import Path
from tempfile import mkdtemp

import click

from benchmarks.stream.rig import (
    LOADS,
    PAST,
    Rig,
    Traffic,
    check_whole,
    cpu_seconds,
    ranked,
    rig,
    shares,
)

RIVALS = Path(__file__).with_name("rivals.py")
# The events in a record, or None for as many as agents send, and that row's share of --events.
BATCHINGS = {"1": (1, 0.2), "50": (50, 1.0), "agents": (None, 1.0)}


def _fill(rig: Rig, traffic: Traffic, events: int, per_record: int | None) -> int:
    """Leave at least this many events in the broker, and give the number of epochs."""
    rig.reset(traffic)
    epochs = math.ceil(events / traffic.events)
    for number in range(epochs):
        rig.send(traffic, PAST + 30 * number, per_record)
    return epochs


def _rival(rig: Rig, name: str, events: int, python: str = sys.executable) -> tuple[float, float]:
    command = [python, "-P", RIVALS, name, rig.kafka.address, str(events)]
    done = subprocess.run(
        command, cwd=mkdtemp(dir=rig.directory), stdout=subprocess.PIPE, timeout=600
    )
    done.check_returncode()
    rate, cpu = map(float, done.stdout.split())
    return rate, cpu


def _stream(rig: Rig, traffic: Traffic, epochs: int) -> tuple[float, float]:
    """Time it from getting its partitions to its last verdict, the wait for quiet included."""
    with rig.dropvote("stream", "--grace", 1) as worker:
        worker.wait_for_log("Assigned")
        started, cpu = time.monotonic(), cpu_seconds(worker)
        worker.wait_until(lambda: len(ranked(worker)) >= epochs, timeout=600)
        rig.wait_for_verdicts(epochs * traffic.flows)
        seconds, cpu = time.monotonic() - started, cpu_seconds(worker) - cpu
        check_whole(traffic, worker)
        click.echo(f"One worker: {shares([worker], [cpu])}", err=True)
    return epochs * traffic.events / seconds, cpu / (epochs * traffic.events)


@click.command()
@click.option("--load", type=click.Choice(list(LOADS)), default="storm")
@click.option("--events", default=1_500_000, help="A fifth as many are sent singly.")
@click.option("--quix", metavar="PYTHON", help="An interpreter that has quixstreams installed.")
@click.option("--batching", type=click.Choice(list(BATCHINGS)), multiple=True, default=[*BATCHINGS])
def throughput(load: str, events: int, quix: str | None, batching: tuple[str, ...]) -> None:
    """Events a second of one worker, beside bare Faust, the floor and Quix Streams."""
    traffic = Traffic(load)
    click.echo(f"{traffic.hosts} hosts, {traffic.flows} flows, {traffic.events} events an epoch\n")
    click.echo("| job | events a record | events a second | µs of CPU an event |")
    click.echo("|---|---|---|---|")
    with rig() as servers:
        for per_record, share in map(BATCHINGS.get, batching):
            rates, epochs = {}, _fill(servers, traffic, int(share * events), per_record)
            total = epochs * traffic.events
            if quix:
                rates["Quix Streams, vote sum"] = _rival(servers, "quix", total, quix)
            rates["confluent-kafka and orjson alone"] = _rival(servers, "floor", total)
            if per_record == 1:
                servers.send_to_one_partition(traffic, "single")
                some = min(traffic.events, 30_000)
                plain, tuned = (_rival(servers, name, some) for name in ("faust", "tuned-faust"))
                rates |= {"bare Faust agent": plain, "the same, tuned, on one partition": tuned}
            rates["dropvote stream, the whole job"] = _stream(servers, traffic, epochs)
            size = per_record or f"as agents: {traffic.events / len(traffic.agents_batches):.1f}"
            for job, (rate, cpu) in rates.items():
                click.echo(f"| {job} | {size} | {rate:,.0f} | {1e6 * cpu:.1f} |")

"""Events a second through one worker's whole job, beside simpler jobs on the same records."""

import math
import subprocess
import sys
import time
from pathlib import Path

import click

from benchmarks.stream.rig import PAST, Rig, Traffic, check_whole, cpu_seconds, ranked, rig

RIVALS = Path(__file__).with_name("rivals.py")


def _rival(rig: Rig, name: str, events: int, python: str = sys.executable) -> float:
    command = [python, "-P", RIVALS, name, rig.kafka.address, str(events)]
    done = subprocess.run(command, cwd=rig.directory, stdout=subprocess.PIPE, timeout=600)
    done.check_returncode()
    return float(done.stdout)


def _stream(rig: Rig, traffic: Traffic, epochs: int) -> tuple[float, float]:
    """Time it from getting its partitions to its last verdict, the wait for quiet included."""
    with rig.dropvote("stream", "--grace", 1) as worker:
        worker.wait_for_log("Assigned")
        started, cpu = time.monotonic(), cpu_seconds(worker)
        worker.wait_until(lambda: len(ranked(worker)) >= epochs, timeout=600)
        seconds, cpu = time.monotonic() - started, cpu_seconds(worker) - cpu
        check_whole(worker, traffic)
    return epochs * traffic.events / seconds, 1e6 * cpu / (epochs * traffic.events)


@click.command()
@click.option("--load", type=click.Choice(["storm", "fleet", "paper"]), default="storm")
@click.option("--events", default=1_500_000, help="In records of 50; a third as many singly.")
@click.option("--quix", metavar="PYTHON", help="An interpreter that has quixstreams installed.")
def throughput(load: str, events: int, quix: str | None) -> None:
    """Events a second of one worker, beside bare Faust, the floor and Quix Streams."""
    traffic = Traffic(load)
    click.echo(f"{traffic.hosts} hosts, {traffic.flows} flows, {traffic.events} events an epoch\n")
    click.echo("| job | events a record | events a second | times bare Faust |\n|---|---|---|---|")
    with rig() as servers:
        for per_record, epochs in [(1, events / 3), (50, events)]:
            epochs = math.ceil(epochs / traffic.events)
            servers.reset(traffic)
            for number in range(epochs):
                servers.send(traffic, PAST + 30 * number, per_record)
            total = epochs * traffic.events
            rates = {"confluent-kafka and orjson alone": _rival(servers, "floor", total)}
            if per_record == 1:
                rates["bare Faust agent"] = bare = _rival(servers, "faust", total // 5)
            if quix:
                rates["Quix Streams, vote sum"] = _rival(servers, "quix", total // 3, quix)
            rate, cpu = _stream(servers, traffic, epochs)
            rates[f"dropvote stream ({cpu:.0f} µs of CPU an event)"] = rate
            for job, rate in rates.items():
                click.echo(f"| {job} | {per_record} | {rate:,.0f} | {rate / bare:.1f} |")

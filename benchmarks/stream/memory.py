"""A worker's memory over many epochs, sent as fast as it ranks them."""

import statistics

import click

from benchmarks.stream.rig import LOADS, PAST, Traffic, check_whole, megabytes, ranked, rig

IN_FLIGHT = 3  # epochs sent and not yet ranked


@click.command()
@click.option("--load", type=click.Choice(list(LOADS)), default="fleet")
@click.option("--epochs", type=click.IntRange(10), default=200)
def memory(load: str, epochs: int) -> None:
    """Resident memory after each epoch. The fleet's 200 epochs need 10 GB of disk."""
    traffic = Traffic(load)
    samples = []
    with rig() as servers:
        servers.reset(traffic)
        with servers.dropvote("stream") as worker:
            worker.wait_for_log("ready")
            for number in range(epochs + IN_FLIGHT - 1):
                if number < epochs:
                    servers.send(traffic, PAST + 30 * number, per_record=50)
                if (done := number + 2 - IN_FLIGHT) > 0:
                    worker.wait_until(lambda done=done: len(ranked(worker)) >= done, timeout=600)
                    samples.append(megabytes(worker))
            check_whole(traffic, worker)
            peak = megabytes(worker, "VmHWM")
    click.echo(f"{traffic.hosts} hosts, {traffic.flows} flows, {traffic.events} events an epoch\n")
    click.echo("| epochs | median MB | most MB |\n|---|---|---|")
    for first in range(0, epochs, epochs // 5):
        some = samples[first : first + epochs // 5]
        row = f"{first + 1}-{first + len(some)} | {statistics.median(some):.0f} | {max(some):.0f}"
        click.echo(f"| {row} |")
    click.echo(f"\npeak {peak:.0f} MB")

"""The time from the end of an epoch's grace until its ranking is in Redis, on live traffic."""

import statistics
import threading
import time
from contextlib import ExitStack

import click

from benchmarks.stream.rig import (
    LOADS,
    Traffic,
    check_whole,
    cpu_seconds,
    megabytes,
    ranked,
    rig,
    shares,
)
from dropvote.demo.embedded import free_port
from dropvote.events import epoch_of
from tests.support.servers import RedisServer
from tests.support.streaming import metric

GRACE = 5
MAKING = 2e-6  # seconds that an event takes to make


@click.command()
@click.option("--load", type=click.Choice(list(LOADS)), default="paper")
@click.option("--epoch", default=30, help="Seconds. A shorter epoch holds the same events.")
@click.option("--epochs", default=5)
@click.option("--per-record", default=1, help="Events. An agent sends its ten samples in one.")
@click.option("--workers", type=click.Choice([1, 2, 4, 8]), default=2)
@click.option("--sink/--no-sink", default=True, help="Without it, the time is to the ranking.")
def delay(load: str, epoch: int, epochs: int, per_record: int, workers: int, sink: bool) -> None:
    """Seconds from the end of the grace to Redis."""
    traffic = Traffic(load, epoch)
    with rig() as servers, ExitStack() as stack:
        servers.reset(traffic)
        if sink:
            redis = RedisServer(servers.directory).start()
            stack.enter_context(redis.server)
            options = ("--redis", redis.url, "--listen", free_port())
            stack.enter_context(servers.dropvote("sink", *options))
        with servers.workers(workers, "--epoch", epoch, "--grace", GRACE) as group:
            first = epoch_of(time.time() + traffic.events * epochs * MAKING, epoch) + epoch
            starts = [first + epoch * number for number in range(epochs)]
            # Made ahead, since real hosts do not take the workers' cores.
            records = [record for start in starts for record in traffic.records(start, per_record)]
            threading.Thread(target=servers.send_records, args=(records, True), daemon=True).start()
            time.sleep(max(0, starts[0] - time.time()))
            before, delays = list(map(cpu_seconds, group)), []
            for number, start in enumerate(starts, 1):
                if sink:
                    key = f"dropvote:ranking:{start}"
                    group[0].wait_until(lambda key=key: redis.client.exists(key), epoch + 120)
                    delays.append(time.time() - start - epoch - GRACE)
                group[0].wait_until(lambda n=number: len(ranked(*group)) >= n, epoch + 120)
                if not sink:
                    delays.append(max(metric(w, "last_epoch_delay_seconds") for w in group))
            servers.wait_for_verdicts(epochs * traffic.flows)
            check_whole(traffic, *group)
            cpu = [cpu_seconds(worker) - spent for worker, spent in zip(group, before, strict=True)]
            peaks = " and ".join(f"{megabytes(worker, 'VmHWM'):.0f}" for worker in group)
            click.echo(
                f"{traffic.hosts} hosts, {traffic.flows} flows, {traffic.events} events an epoch\n"
                f"{'in Redis' if sink else 'ranked'} after the grace: "
                f"median {statistics.median(delays):.2f} s, "
                f"worst {max(delays):.2f} s, of {epochs} epochs\n"
                f"an epoch takes {sum(cpu) / epochs:.1f} s of CPU: {shares(group, cpu)}\n"
                f"peak memory {peaks} MB"
            )

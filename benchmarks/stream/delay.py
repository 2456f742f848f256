"""The time from the end of an epoch's grace until its ranking is in Redis, on live traffic."""

import statistics
import threading
import time

import click

from benchmarks.stream.rig import LOADS, Traffic, check_whole, cpu_seconds, megabytes, ranked, rig
from dropvote.demo.embedded import free_port
from dropvote.events import epoch_of
from tests.support.servers import RedisServer
from tests.support.streaming import metric

GRACE = 5


@click.command()
@click.option("--load", type=click.Choice(list(LOADS)), default="paper")
@click.option("--epoch", default=30, help="Seconds. A shorter epoch holds the same events.")
@click.option("--epochs", default=5)
@click.option("--per-record", default=1, help="Events. An agent sends its ten samples in one.")
def delay(load: str, epoch: int, epochs: int, per_record: int) -> None:
    """Seconds from the end of the grace to Redis."""
    traffic = Traffic(load, epoch)
    with rig() as servers:
        servers.reset(traffic)
        redis = RedisServer(servers.directory).start()
        with (
            redis.server,
            servers.dropvote("sink", "--redis", redis.url, "--listen", free_port()),
            servers.dropvote("stream", "--epoch", epoch, "--grace", GRACE) as worker,
        ):
            worker.wait_for_log("ready")
            starts = [epoch_of(time.time(), epoch) + epoch * n for n in range(1, epochs + 1)]

            def feed() -> None:
                for start in starts:
                    servers.send(traffic, start, per_record, live=True)

            threading.Thread(target=feed, daemon=True).start()
            time.sleep(max(0, starts[0] - time.time()))
            cpu, delays = cpu_seconds(worker), []
            for start in starts:
                key = f"dropvote:ranking:{start}"
                worker.wait_until(lambda key=key: redis.client.exists(key), epoch + 120)
                delays.append(time.time() - start - epoch - GRACE)
            worker.wait_until(lambda: len(ranked(worker)) == epochs)
            check_whole(worker, traffic)
            cpu = (cpu_seconds(worker) - cpu) / epochs
            tally, rank = (
                metric(worker, f'busy_seconds_total{{stage="{stage}"}}') / epochs
                for stage in ("tally", "rank")
            )
            click.echo(
                f"{traffic.hosts} hosts, {traffic.flows} flows, {traffic.events} events an epoch\n"
                f"in Redis after the grace: median {statistics.median(delays):.2f} s, "
                f"worst {max(delays):.2f} s, of {epochs} epochs\n"
                f"an epoch takes {cpu:.1f} s of the worker's CPU; "
                f"the tally stage is busy for {tally:.1f} s and the rank stage for {rank:.1f} s\n"
                f"peak memory {megabytes(worker, 'VmHWM'):.0f} MB"
            )

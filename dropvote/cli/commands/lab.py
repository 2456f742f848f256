"""`dropvote lab`."""

import logging
import time
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import click
import orjson

from dropvote.cli.options.common import Number, epoch_option
from dropvote.cli.options.lab import check_links, congest_option, loss_option
from dropvote.cli.signals import interruptible
from dropvote.errors import UserError
from dropvote.kafka.broker import connect
from dropvote.kafka.fabrics import fabric_option
from dropvote.kafka.settings import KafkaSettings
from dropvote.lab import Lab, Load, Shape
from dropvote.lab.clos import LEAF_SPINE, Clos
from dropvote.lab.loss import Bottleneck, LinkLoss
from dropvote.lab.processes import stop_all
from dropvote.lab.relay import loopback_port

log = logging.getLogger(__name__)


@click.command()
@loss_option
@congest_option
@click.option("--duration", type=Number(1, 86_400), default=60, help="Seconds of traffic.")
@click.option(
    "--output-dir",
    "-o",
    "out",
    type=click.Path(file_okay=False, path_type=Path),
    default="lab-run",
    help="Folder for topology.json, truth.json, events.jsonl and the logs.",
)
@click.option("--broker", metavar="127.0.0.1:PORT", help="Publish there, not to events.jsonl.")
@fabric_option
@epoch_option
@click.option("--transfer-rate", type=Number(1, 2000), default=Load.rate, help="A second.")
@click.option(
    "--segments", type=click.IntRange(2, 10_000), default=Load.segments, help="Mean of a transfer."
)
@click.option("--ipv6", is_flag=True, help="Send the traffic over IPv6.")
@click.option(
    "--noisy/--quiet",
    default=True,
    help="Stock TCP, or prompt ACKs on one CPU, so that healthy paths seldom retransmit.",
)
@click.option(
    "--generous-icmp",
    is_flag=True,
    help="Have switches answer every probe, from the port it came in by, which Linux does not.",
)
@click.option("--leaf-spine", is_flag=True, help="Four ToRs under three aggs, in place of pods.")
@click.option("--pods", type=click.IntRange(1, 4), default=2, help="Each has two racks.")
@click.option("--hosts-per-tor", type=click.IntRange(1, 16), default=4, help="In each rack.")
def lab(
    faults: tuple[LinkLoss, ...],
    bottlenecks: tuple[Bottleneck, ...],
    duration: float,
    out: Path,
    broker: str | None,
    fabric: str | None,
    epoch: int,
    transfer_rate: float,
    segments: int,
    ipv6: bool,
    noisy: bool,
    generous_icmp: bool,
    leaf_spine: bool,
    pods: int,
    hosts_per_tor: int,
) -> None:
    """Run real TCP and the real agent on a Clos of network namespaces. Needs root.

    Hosts h1-h16 hang under tor1-tor4. One pod has tor1, tor2, agg1 and agg2, the other has the
    rest, and core1 and core2 join them. The truth goes to stdout.
    """
    shape = replace(LEAF_SPINE if leaf_spine else Shape(pods=pods), hosts=hosts_per_tor)
    check_links(faults, bottlenecks, Clos(shape, 0).topology())
    port = loopback_port(broker) if broker else None
    if port:
        connect(KafkaSettings(f"127.0.0.1:{port}"))
    load = Load(duration, transfer_rate, segments, version=6 if ipv6 else 4, pinned=not noisy)
    with interruptible(), Lab(out, shape, noisy, generous_icmp=generous_icmp) as running:
        log.info("Wrote %s. Starting %d agents.", running.topology_file, len(running.hosts))
        if port:
            running.relay(port)
        # The lab's switches hash the five-tuple alone, so no IPv6 path is in doubt.
        options = ["--no-flow-labels", *(["--fabric", fabric] if fabric and port else [])]
        running.start_agents("--epoch", epoch, *options, broker_port=port)
        traffic = running.start_traffic(load)
        for link, rate in faults:
            running.set_loss(link, rate)
        for link, megabits in bottlenecks:
            running.congest(link, megabits)
        truth = orjson.dumps(running.truth())
        (out / "truth.json").write_bytes(truth + b"\n")
        click.echo(truth)
        log.info("Sending for %g s. Ctrl-C ends the run early.", duration)
        with suppress(KeyboardInterrupt):
            while traffic.process.poll() is None:
                running.check()
                time.sleep(0.2)
        running.check()
        stop_all(running.children)
        running.write_drops()
        if not port:
            running.gather_events()
        outcomes = Counter(transfer["outcome"] for transfer in running.transfers())
    log.info("Transfers: %s.", ", ".join(f"{n} {outcome}" for outcome, n in outcomes.items()))
    if outcomes["corrupt"]:
        raise UserError(f"Some bytes arrived changed. {out / 'transfers.jsonl'} has the flows.")
    if not port:
        files = f"{out / 'events.jsonl'} --topology {running.topology_file}"
        log.info("Next: dropvote analyze %s --epoch %d", files, epoch)

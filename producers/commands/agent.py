"""`dropvote agent`."""

import asyncio
import gc
from dataclasses import replace
from typing import Any

import click

from dropvote.cli.options.common import Number, epoch_option
from dropvote.endpoints import HostPort
from dropvote.errors import UserError
from dropvote.kafka.settings import KafkaSettings, kafka_options
from producers.commands.agent_options import AgentCommand, agent_options, settings_of


@click.command(cls=AgentCommand)
@agent_options
@click.option("--output", metavar="FILE", help="Append events here in place of Kafka; - is stdout.")
@kafka_options(required=False)
@epoch_option
@click.option(
    "--rtt-threshold-ms",
    type=Number(0, min_open=True),
    metavar="MS",
    help="Also trace flows with a higher smoothed RTT, for the latency ranking.",
)
@click.option("--listen", type=HostPort(), help="Serve the agent's /metrics here, such as 9472.")
def agent(kafka: KafkaSettings | None, **given: Any) -> None:
    """Watch this host's retransmissions and trace those flows.

    Events go to Kafka (--broker) or to a file (--output). It needs root, or the capabilities that
    `dropvote doctor` lists.
    """
    # scapy takes half a second to load, which --help and a mistyped option need not wait for.
    from producers.agent.run import run

    if bool(kafka) == bool(given["output"]):
        raise UserError("Give one place for events: --broker HOST:PORT or --output FILE.")
    threshold = given["rtt_threshold_ms"] and given["rtt_threshold_ms"] / 1000
    settings = settings_of(given, kafka or given["output"])
    settings = replace(settings, rtt_threshold=threshold, listen=given["listen"])
    gc.freeze()  # or each full collection would walk all of scapy's classes
    asyncio.run(run(settings))

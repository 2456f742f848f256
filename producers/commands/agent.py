"""`dropvote agent`."""

import asyncio
import gc
import socket
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from dropvote.errors import UserError
from dropvote.kafka_settings import KafkaSettings, kafka_options
from dropvote.options import HostPort, epoch_option
from producers.agent.namespaces import EVERY_CONTAINER
from producers.agent.scope import Networks, Scope
from producers.agent.vips import Vips, VipService, read_vip_map
from producers.commands import parameters

Command = Callable[..., Any]


def _list_option(
    flag: str, metavar: str, parse: Callable[[str], object], text: str, **more: Any
) -> Callable[[Command], Command]:
    callback = parameters.each(parse)
    return click.option(flag, multiple=True, metavar=metavar, callback=callback, help=text, **more)


@click.command(context_settings={"allow_extra_args": True})
@_list_option(
    "--trace-cidr",
    "CIDR",
    parameters.network,
    "The fabric's addresses. No probe goes anywhere else. Repeat it, or use commas.",
    required=True,
)
@click.option(
    "--host",
    default=socket.gethostname,
    show_default="the host name",
    metavar="NAME",
    callback=parameters.host_name,
    help="This host's name in the topology.",
)
@click.option("--output", metavar="FILE", help="Append events here in place of Kafka; - is stdout.")
@kafka_options(required=False)
@epoch_option
@click.option(
    "--trace-rate",
    type=click.FloatRange(0.001, 1000),
    default=10,
    metavar="N",
    callback=parameters.number,
    help="The most traces a second (C_t). `dropvote plan` gives the safe rate.",
)
@_list_option("--exclude-cidr", "CIDR", parameters.network, "Ignore flows to these addresses.")
@_list_option("--port", "PORT[-PORT]", parameters.ports, "Watch only flows with such a port.")
@_list_option("--exclude-port", "PORT[-PORT]", parameters.ports, "Ignore flows with such a port.")
@_list_option("--service", "PORT[-PORT]=NAME", parameters.service, "Label a service's flows.")
@_list_option("--vip-cidr", "CIDR", parameters.network, "VIPs: traced to their DIP or not at all.")
@click.option("--vip-map", metavar="FILE", help="Lines of VIP[:PORT] DIP[:PORT].")
@click.option(
    "--vip-url", metavar="URL", callback=parameters.http_url, help="Ask here for a flow's DIP."
)
@click.option(
    "--vip-timeout",
    type=click.FloatRange(0.001, 1),
    default=0.5,
    metavar="SECONDS",
    callback=parameters.number,
    help="How long --vip-url may take.",
)
@click.option(
    "--conntrack/--no-conntrack", default=True, help="Follow flows through this host's NAT."
)
@click.option(
    "--flow-labels/--no-flow-labels",
    default=True,
    help="Whether the switches hash the IPv6 flow label, so that probes need it.",
)
@click.option(
    "--rtt-threshold-ms",
    type=click.FloatRange(0, min_open=True),
    metavar="MS",
    callback=parameters.number,
    help="Also trace flows with a higher smoothed RTT, for the latency ranking.",
)
@click.option("--containers", is_flag=True, help="Also trace every other network namespace.")
@_list_option("--netns", "GLOB", str, "Also trace these namespaces, such as '/run/netns/cni-*'.")
@click.option(
    "--source",
    type=click.Choice(["auto", "tracefs", "sock_diag"], case_sensitive=False),
    default="auto",
    help="Where retransmissions come from. auto prefers tracefs.",
)
@click.option(
    "--tracefs",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Where tracefs is mounted, if not in the usual place.",
)
@click.option("--listen", type=HostPort(), help="Serve the agent's /metrics here, such as 9472.")
@click.pass_context
def agent(ctx: click.Context, /, kafka: KafkaSettings | None, **given: Any) -> None:
    """Watch this host's retransmissions and trace those flows.

    Events go to Kafka (--broker) or to a file (--output). It needs root, or the capabilities that
    `dropvote doctor` lists.
    """
    # scapy takes half a second to load, which --help and a mistyped option need not wait for.
    from producers.agent.run import Wiring, run
    from producers.agent.watch import Settings

    if bool(kafka) == bool(given["output"]):
        raise UserError("Give one place for events: --broker HOST:PORT or --output FILE.")
    if given["vip_url"] and not given["vip_cidr"]:
        raise UserError("--vip-url needs --vip-cidr, to say which addresses to ask about.")
    # `--trace-cidr A B` leaves B over, as click's options take one value each.
    ranges = given["trace_cidr"] + parameters.each(parameters.network)(
        ctx, agent.params[0], ctx.args
    )
    scope = Scope(
        Networks(*ranges),
        Networks(*given["exclude_cidr"]),
        given["port"],
        given["exclude_port"],
        given["service"],
    )
    vips = Vips(
        Networks(*given["vip_cidr"]),
        read_vip_map(given["vip_map"]) if given["vip_map"] else {},
        VipService(given["vip_url"], given["vip_timeout"]) if given["vip_url"] else None,
    )
    settings = Settings(
        given["host"],
        given["epoch"],
        given["trace_rate"],
        scope,
        vips,
        given["conntrack"],
        given["flow_labels"],
    )
    wiring = Wiring(
        kafka or given["output"],
        given["source"],
        given["tracefs"],
        given["netns"] + (EVERY_CONTAINER if given["containers"] else ()),
        given["rtt_threshold_ms"] and given["rtt_threshold_ms"] / 1000,
        given["listen"],
    )
    gc.freeze()  # or each full collection would walk all of scapy's classes
    asyncio.run(run(settings, wiring))

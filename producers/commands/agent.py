"""`dropvote agent`."""

import asyncio
import gc
import socket
from collections.abc import Callable
from typing import Any

import click

from dropvote.cli.options.common import Number, epoch_option
from dropvote.endpoints import HostPort
from dropvote.errors import UserError
from dropvote.kafka.settings import KafkaSettings, kafka_options
from producers.agent.settings import Settings
from producers.agent.watching.namespaces import EVERY_CONTAINER
from producers.agent.watching.scope import Networks, Scope
from producers.agent.watching.vips import Vips, VipService, read_vip_map
from producers.commands import parameters

Command = Callable[..., Any]


def _list_option(
    flag: str, metavar: str, parse: Callable[[str], object], text: str, **more: Any
) -> Callable[[Command], Command]:
    callback = parameters.each(parse)
    return click.option(flag, multiple=True, metavar=metavar, callback=callback, help=text, **more)


class _AgentCommand(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Read `--trace-cidr A B` as two ranges. click gives an option one value."""
        spread: list[str] = []
        for word in args:
            if spread[-2:-1] == ["--trace-cidr"] and not word.startswith("-"):
                spread.append("--trace-cidr")
            spread.append(word)
        return super().parse_args(ctx, spread)


@click.command(cls=_AgentCommand)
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
    type=Number(0.001, 1000),
    default=10,
    metavar="N",
    help="The most traces a second (C_t). `dropvote plan` gives the safe rate.",
)
@_list_option("--exclude-cidr", "CIDR", parameters.network, "Ignore flows to these addresses.")
@_list_option("--port", "PORT[-PORT]", parameters.ports, "Watch only flows with such a port.")
@_list_option("--exclude-port", "PORT[-PORT]", parameters.ports, "Ignore flows with such a port.")
@_list_option("--service", "PORT[-PORT]=NAME", parameters.service, "Label a service's flows.")
@_list_option("--vip-cidr", "CIDR", parameters.network, "VIPs: traced to a backend or not at all.")
@click.option("--vip-map", metavar="FILE", help="Lines of VIP[:PORT] BACKEND[:PORT].")
@click.option(
    "--vip-url", metavar="URL", callback=parameters.http_url, help="Ask here for a flow's backend."
)
@click.option(
    "--vip-timeout",
    type=Number(0.001, 1),
    default=0.5,
    metavar="SECONDS",
    help="How long --vip-url may take.",
)
@click.option(
    "--conntrack/--no-conntrack", default=True, help="Follow flows through this host's NAT."
)
@click.option(
    "--capture/--no-capture",
    default=True,
    help="Keep recent packets' headers where routes do not tell a flow's way, as in an overlay.",
)
@click.option(
    "--flow-labels/--no-flow-labels",
    default=True,
    help="Whether the switches hash the IPv6 flow label, so that probes need it.",
)
@click.option(
    "--spurious/--no-spurious",
    default=True,
    help="Whether to report retransmissions that the peer says were needless.",
)
@click.option(
    "--samples",
    type=click.IntRange(0, 1000),
    default=10,
    metavar="N",
    help="Flows an epoch whose paths are reported whether or not they lost anything. 0 is off.",
)
@click.option(
    "--rtt-threshold-ms",
    type=Number(0, min_open=True),
    metavar="MS",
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
@parameters.tracefs_option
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
    if (url := given["vip_url"]) and not given["vip_cidr"]:
        raise UserError("--vip-url needs --vip-cidr, to say which addresses to ask about.")
    scope = Scope(
        Networks(*given["trace_cidr"]),
        Networks(*given["exclude_cidr"]),
        given["port"],
        given["exclude_port"],
        given["service"],
    )
    vips = Vips(
        Networks(*given["vip_cidr"]),
        read_vip_map(given["vip_map"]) if given["vip_map"] else {},
        VipService(url, given["vip_timeout"], given["trace_rate"]) if url else None,
    )
    settings = Settings(
        host=given["host"],
        epoch=given["epoch"],
        trace_rate=given["trace_rate"],
        scope=scope,
        vips=vips,
        destination=kafka or given["output"],
        conntrack=given["conntrack"],
        capture=given["capture"],
        flow_labels=given["flow_labels"],
        spurious=given["spurious"],
        samples=given["samples"],
        rtt_threshold=given["rtt_threshold_ms"] and given["rtt_threshold_ms"] / 1000,
        namespaces=given["netns"] + (EVERY_CONTAINER if given["containers"] else ()),
        source=given["source"],
        tracefs=given["tracefs"],
        listen=given["listen"],
    )
    gc.freeze()  # or each full collection would walk all of scapy's classes
    asyncio.run(run(settings))

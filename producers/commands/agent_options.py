"""The options that say which flows an agent watches and how it traces them."""

import socket
from collections.abc import Callable
from typing import Any

import click

from dropvote.cli.options.common import Number
from dropvote.errors import UserError
from dropvote.kafka.settings import KafkaSettings
from producers.agent.settings import Settings
from producers.agent.watching.namespaces import EVERY_CONTAINER
from producers.agent.watching.scope import Networks, Scope
from producers.agent.watching.vips import Vips, VipService, read_vip_map
from producers.commands import parameters

Command = Callable[..., Any]


def list_option(
    flag: str, metavar: str, parse: Callable[[str], object], text: str, **more: Any
) -> Callable[[Command], Command]:
    callback = parameters.each(parse)
    return click.option(flag, multiple=True, metavar=metavar, callback=callback, help=text, **more)


class AgentCommand(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Read `--trace-cidr A B` as two ranges. click gives an option one value."""
        spread: list[str] = []
        for word in args:
            if spread[-2:-1] == ["--trace-cidr"] and not word.startswith("-"):
                spread.append("--trace-cidr")
            spread.append(word)
        return super().parse_args(ctx, spread)


_OPTIONS = (
    list_option(
        "--trace-cidr",
        "CIDR",
        parameters.network,
        "The fabric's addresses. No probe goes anywhere else. Repeat it, or use commas.",
        required=True,
    ),
    click.option(
        "--host",
        default=socket.gethostname,
        show_default="the host name",
        metavar="NAME",
        callback=parameters.host_name,
        help="This host's name in the topology.",
    ),
    click.option(
        "--trace-rate",
        type=Number(0.001, 1000),
        default=10,
        metavar="N",
        help="The most traces a second (C_t). `dropvote plan` gives the safe rate.",
    ),
    list_option("--exclude-cidr", "CIDR", parameters.network, "Ignore flows to these addresses."),
    list_option("--port", "PORT[-PORT]", parameters.ports, "Watch only flows with such a port."),
    list_option(
        "--exclude-port", "PORT[-PORT]", parameters.ports, "Ignore flows with such a port."
    ),
    list_option("--service", "PORT[-PORT]=NAME", parameters.service, "Label a service's flows."),
    list_option(
        "--vip-cidr", "CIDR", parameters.network, "VIPs: traced to a backend or not at all."
    ),
    click.option("--vip-map", metavar="FILE", help="Lines of VIP[:PORT] BACKEND[:PORT]."),
    click.option(
        "--vip-url",
        metavar="URL",
        callback=parameters.http_url,
        help="Ask here for a flow's backend.",
    ),
    click.option(
        "--vip-timeout",
        type=Number(0.001, 1),
        default=0.5,
        metavar="SECONDS",
        help="How long --vip-url may take.",
    ),
    click.option(
        "--conntrack/--no-conntrack", default=True, help="Follow flows through this host's NAT."
    ),
    click.option(
        "--capture/--no-capture",
        default=True,
        help="Keep recent packets' headers where routes do not tell a flow's way, "
        "as in an overlay.",
    ),
    click.option(
        "--flow-labels/--no-flow-labels",
        default=True,
        help="Whether the switches hash the IPv6 flow label, so that probes need it.",
    ),
    click.option(
        "--spurious/--no-spurious",
        default=True,
        help="Whether to report retransmissions that the peer says were needless.",
    ),
    click.option(
        "--samples",
        type=click.IntRange(0, 1000),
        default=10,
        metavar="N",
        help="Flows an epoch whose paths are reported whether or not they lost anything. 0 is off.",
    ),
    click.option("--containers", is_flag=True, help="Also trace every other network namespace."),
    list_option("--netns", "GLOB", str, "Also trace these namespaces, such as '/run/netns/cni-*'."),
    click.option(
        "--source",
        type=click.Choice(["auto", "tracefs", "sock_diag"], case_sensitive=False),
        default="auto",
        help="Where retransmissions come from. auto prefers tracefs.",
    ),
    parameters.tracefs_option,
)


def agent_options(command: Command) -> Command:
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def settings_of(given: dict[str, Any], destination: KafkaSettings | str) -> Settings:
    """Make an agent's settings from these options and --epoch. Raises UserError."""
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
    return Settings(
        host=given["host"],
        epoch=given["epoch"],
        trace_rate=given["trace_rate"],
        scope=scope,
        vips=vips,
        destination=destination,
        conntrack=given["conntrack"],
        capture=given["capture"],
        flow_labels=given["flow_labels"],
        spurious=given["spurious"],
        samples=given["samples"],
        namespaces=given["netns"] + (EVERY_CONTAINER if given["containers"] else ()),
        source=given["source"],
        tracefs=given["tracefs"],
    )

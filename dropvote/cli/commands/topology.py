"""`dropvote topology`."""

from collections.abc import Iterable
from ipaddress import ip_network
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import orjson
from click.core import ParameterSource

from dropvote.cli.options.common import format_option
from dropvote.cli.options.events import events_from, recent_options
from dropvote.events import Event
from dropvote.kafka import topics
from dropvote.kafka.settings import KafkaSettings
from dropvote.printable import printable
from dropvote.topology import Topology, load_topology, topology_to_json
from dropvote.topology.checks import PROBLEM, check_topology
from dropvote.topology.importers import import_topology

if TYPE_CHECKING:
    from dropvote.topology.learn import Learned

_TRACES = (topics.SAMPLES, topics.PATHS, topics.HEARTBEATS)
_FILE = click.Path(exists=True, dir_okay=False, allow_dash=True)


def _size(fabric: Topology) -> dict[str, int]:
    hosts = sum(map(fabric.is_host, fabric.devices))
    return {"hosts": hosts, "switches": len(fabric.devices) - hosts, "cables": len(fabric.cables)}


def _describe(fabric: Topology) -> str:
    return ", ".join(f"{name}: {count:,}" for name, count in _size(fabric).items()).capitalize()


def _note(message: str) -> None:
    click.echo(printable(message), err=True)


def _print(fabric: Topology) -> None:
    click.echo(orjson.dumps(topology_to_json(fabric), option=orjson.OPT_INDENT_2))
    _note(f"{_describe(fabric)}.")


@click.group()
def topology() -> None:
    """Learn, import and check topology files."""


@topology.command("import")
@click.argument("files", nargs=-1, required=True, type=_FILE)
@click.option(
    "--addresses",
    type=_FILE,
    multiple=True,
    help="A CSV of device, port and address, such as NetBox's export of IP addresses.",
)
@click.option("--hosts", multiple=True, metavar="PATTERN", help='These are hosts, as in "srv-*".')
@click.option("--switches", multiple=True, metavar="PATTERN", help="These are switches.")
@click.option("--keep-management", is_flag=True, help="Keep the out-of-band network.")
def import_(
    files: tuple[str, ...],
    addresses: tuple[str, ...],
    hosts: tuple[str, ...],
    switches: tuple[str, ...],
    keep_management: bool,
) -> None:
    """Merge FILES into one topology, and print it as JSON.

    Each is a list of cables (NetBox, AVD, sonic-mgmt, SuzieQ or your own CSV), LLDP output (lldpd,
    EOS or Junos), containerlab YAML, DOT (Cumulus PTM or netlab), SONiC's config_db.json, Batfish's
    layer-1 file or a dropvote topology. What is guessed or left out is said on stderr.
    """
    fabric = import_topology(
        files,
        addresses,
        hosts=hosts,
        switches=switches,
        keep_management=keep_management,
        note=_note,
    )
    _print(fabric)


def _networks(ctx: click.Context, param: click.Parameter, values: tuple[str, ...]) -> list[Any]:
    try:
        return [ip_network(value.strip(), strict=False) for value in values]
    except ValueError as error:
        raise click.BadParameter(f"{error}. Write it as 10.0.0.0/16.") from None


@topology.command()
@click.argument("files", nargs=-1, metavar="[FILE]...")
@click.option(
    "--topology",
    "topology_file",
    type=_FILE,
    help="Add to this file, and list where the fabric differs from it.",
)
@click.option(
    "--lldp",
    type=click.Path(exists=True),
    multiple=True,
    help="A device's LLDP output, or a folder of those, for names and ports.",
)
@click.option("--reverse-dns", is_flag=True, help="Name switches by their addresses' PTR records.")
@click.option(
    "--within",
    multiple=True,
    metavar="CIDR",
    callback=_networks,
    help="Learn only from flows to these addresses.",
)
@recent_options
def learn(
    files: tuple[str, ...],
    topology_file: str | None,
    lldp: tuple[str, ...],
    reverse_dns: bool,
    within: list[Any],
    last: float,
    kafka: KafkaSettings | None,
) -> None:
    """Draw the fabric from the agents' traces, and print it as JSON.

    The events come from FILEs of JSON Lines, or else from --broker. What is unsure is said on
    stderr.
    """
    given = load_topology(topology_file) if topology_file and not lldp else None
    if lldp:
        reports = [str(f) for p in map(Path, lldp) for f in sorted(p.glob("[!.]*")) or [p]]
        given = import_topology([*filter(None, [topology_file]), *reports], note=_note)
    learned = _learn(events_from(files, kafka, _TRACES, last), given, within, reverse_dns)
    for label, findings in (("Unsure", learned.doubts), ("Differs", learned.differences)):
        for finding in findings:
            _note(f"{label}: {finding.message}")
    _note(f"Learned from the paths of {learned.paths:,} flows.")
    _print(learned.topology)


def _learn(
    events: Iterable[Event], given: Topology | None, within: list[Any], reverse_dns: bool
) -> "Learned":
    # SciPy takes longer to load than most files take to import.
    from dropvote.topology.learn import learn_topology
    from dropvote.topology.learn.reverse_dns import reverse_names

    resolver = reverse_names if reverse_dns else None
    return learn_topology(events, given, within=within, resolver=resolver)


@topology.command()
@click.argument("file", type=_FILE)
@click.argument("events", nargs=-1, metavar="[EVENTS]...")
@recent_options
@format_option
def check(
    file: str, events: tuple[str, ...], last: float, kafka: KafkaSettings | None, output_format: str
) -> None:
    """Report what in a topology will blunt the analysis. Exits with 1 if there is a problem.

    With files of EVENTS, or --broker, it also lists where the fabric differs from the file.
    """
    fabric = load_topology(file)
    findings = check_topology(fabric)
    # A broker that is only in the environment is there for other commands.
    if events or (
        click.get_current_context().get_parameter_source("broker") is ParameterSource.COMMANDLINE
    ):
        learned = _learn(events_from(events, kafka, _TRACES, last), fabric, [], False)
        findings += [*learned.differences, *learned.doubts]
        findings.sort(key=lambda finding: finding.level != PROBLEM)
    problems = sum(finding.level == PROBLEM for finding in findings)
    if output_format == "json":
        listed = [finding._asdict() for finding in findings]
        report = {"v": 1, "type": "topology_check", **_size(fabric), "findings": listed}
        click.echo(orjson.dumps(report))
    else:
        for finding in findings:
            click.echo(f"{finding.level}: {printable(finding.message)}")
        click.echo(f"{_describe(fabric)}, problems: {problems}.")
    if problems:
        raise click.exceptions.Exit(1)

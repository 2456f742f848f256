"""`dropvote topology`."""

import click
import orjson

from dropvote.cli.options.common import format_option
from dropvote.printable import printable
from dropvote.topology import Topology, load_topology, topology_to_json
from dropvote.topology.checks import PROBLEM, check_topology
from dropvote.topology.importers import import_topology

_FILE = click.Path(exists=True, dir_okay=False, allow_dash=True)


def _size(fabric: Topology) -> dict[str, int]:
    hosts = sum(map(fabric.is_host, fabric.devices))
    return {"hosts": hosts, "switches": len(fabric.devices) - hosts, "cables": len(fabric.cables)}


def _describe(fabric: Topology) -> str:
    return ", ".join(f"{name}: {count:,}" for name, count in _size(fabric).items()).capitalize()


def _note(message: str) -> None:
    click.echo(printable(message), err=True)


@click.group()
def topology() -> None:
    """Import and check topology files."""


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
    click.echo(orjson.dumps(topology_to_json(fabric), option=orjson.OPT_INDENT_2))
    _note(f"{_describe(fabric)}.")


@topology.command()
@click.argument("file", type=_FILE)
@format_option
def check(file: str, output_format: str) -> None:
    """Report what in a topology will blunt the analysis. Exits with 1 if there is a problem."""
    fabric = load_topology(file)
    findings = check_topology(fabric)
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

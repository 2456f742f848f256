"""`dropvote analyze`: the stream's analysis, on files."""

import logging
import sys
from collections.abc import Iterator, Sequence

import click
import orjson
from click.core import ParameterSource
from rich.console import Console
from rich.text import Text

from dropvote.analysis import Analyzer, Result, Settings
from dropvote.cli.options.analysis import analysis_options
from dropvote.cli.options.common import epoch_option, format_option, grace_option, topology_option
from dropvote.cli.options.incidents import policy_options
from dropvote.cli.ranking_table import ROWS, ranking_table, verdict_table
from dropvote.errors import UserError
from dropvote.eventfiles import follow_events
from dropvote.evidence import Evidence
from dropvote.evidence.arrivals import epochs_of
from dropvote.incidents import Incident, Policy, Tracker
from dropvote.printable import printable
from dropvote.topology import load_topology

log = logging.getLogger(__name__)

_REPORTED_LINES = 100
_PIPE_WIDTH = 200  # so that a row stays on one line for grep


@click.command()
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@topology_option
@epoch_option
@grace_option
@analysis_options
@click.option("--flows", "with_flows", is_flag=True, help="Add a verdict for each flow.")
@click.option(
    "--incidents",
    "with_incidents",
    is_flag=True,
    help="Add a row for an incident each time that it opens, changes or ends.",
)
@policy_options
@format_option
def analyze(
    files: tuple[str, ...],
    topology_file: str | None,
    epoch: int,
    grace: float,
    settings: Settings,
    with_flows: bool,
    with_incidents: bool,
    policy: Policy,
    output_format: str,
) -> None:
    """Rank the links in files of events, one ranking an epoch.

    A FILE holds JSON Lines, gzipped or not; "-" is standard input. A bad line is reported and
    skipped. The events may be in any order. From a pipe that stays open, each epoch is printed
    once it is over. The table lists the ten most voted links unless --top is given.
    """
    topology = load_topology(topology_file) if topology_file else None
    analyzer = Analyzer(topology, settings)
    policy = policy._replace(critical_drop_rate=settings.critical_drop_rate)
    top_source = click.get_current_context().get_parameter_source("top")
    rows = ROWS if top_source is ParameterSource.DEFAULT else settings.top
    memory, tracker, last_start = b"", Tracker(policy), -1
    for evidence in _epochs(files, epoch, grace):
        if (start := evidence.epoch_start) <= last_start:  # all epochs are being ranked again
            memory, tracker = b"", Tracker(policy)
        result = analyzer.analyze(evidence, memory)
        memory, last_start = result.memory, start
        if result.ranking.get("time_limit_hit"):
            log.warning(
                "epoch %d: the %s program hit its time limit of %g s; --time-limit raises it",
                *(start, settings.method, settings.time_limit),
            )
        changed = tracker.add(result.ranking, topology) if with_incidents else []
        if output_format == "json":
            _print_json(result, with_flows, changed)
        else:
            _print_tables(result, with_flows, changed, rows)


def _epochs(files: Sequence[str], length: int, grace: float) -> Iterator[Evidence]:
    """Yield each epoch's evidence. Raises UserError if there are lines and all of them are bad."""
    bad_lines = epochs = 0

    def report(problem: str) -> None:
        nonlocal bad_lines
        bad_lines += 1
        if bad_lines <= _REPORTED_LINES:
            click.echo(printable(problem), err=True)

    for evidence in epochs_of(follow_events(files, report), length, grace):
        epochs += 1
        yield evidence
    if bad_lines and not epochs:
        raise UserError("no line is a valid event, for the reasons above.")
    if bad_lines:
        shown = f" The first {_REPORTED_LINES} are above." * (bad_lines > _REPORTED_LINES)
        click.echo(f"Skipped {bad_lines:,} bad line{'s' * (bad_lines > 1)}.{shown}", err=True)
    elif not epochs:
        click.echo("There are no events to analyse.", err=True)


def _print_json(result: Result, with_flows: bool, incidents: list[Incident]) -> None:
    rankings = filter(None, [result.ranking, result.latency_ranking])
    sys.stdout.buffer.writelines(orjson.dumps(ranking) + b"\n" for ranking in rankings)
    if with_flows:
        sys.stdout.buffer.writelines(line + b"\n" for _, line in result.verdict_arrays().lines())
    sys.stdout.buffer.writelines(orjson.dumps(each.to_json()) + b"\n" for each in incidents)
    sys.stdout.buffer.flush()


def _print_tables(result: Result, with_flows: bool, incidents: list[Incident], rows: int) -> None:
    console = Console(width=None if sys.stdout.isatty() else _PIPE_WIDTH)
    console.print(ranking_table(result.ranking, rows=rows))
    if with_flows and result.ranking["flows"]:
        console.print(verdict_table(result.verdicts()))
    if result.latency_ranking:
        console.print(ranking_table(result.latency_ranking, rows=rows))
    for each in incidents:
        state = f"Incident {each.id} is {each.status} ({each.severity})"
        console.print(Text(printable(f"{state}: {each.title}. {each.summary}"), style="bold"))
    console.print()

"""The paper's test-cluster experiments, and the blame on real TCP, in the lab. Needs root."""

import subprocess
from collections import Counter, defaultdict
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import click
import orjson

from dropvote.lab.processes import dropvote_command
from dropvote.topology import Link

# The options of `dropvote lab` for each row.
ROWS = {
    "one-1%": "--loss agg1:tor2=1%",
    "one-0.1%": "--loss agg1:tor2=0.1%",
    "one-0.05%": "--loss agg1:tor2=0.05%",
    "two": "--loss agg1:tor2=0.2% --loss agg4:tor3=0.05%",
    "healthy": "",
    "healthy-noisy": "--noisy",
    "one-1%-noisy": "--loss agg1:tor2=1% --noisy",
}
COLUMNS = [
    "row",
    "epochs",
    "flows an epoch",
    "worst link first by votes",
    "in the top two",
    "faults blamed",
    "healthy links blamed",
    "flows given the right link",
]


def _lines(data: bytes) -> list[dict[str, Any]]:
    return [orjson.loads(line) for line in data.splitlines()]


def _link(entry: dict[str, Any]) -> Link:
    return entry["from"], entry["to"]


def _share(part: int, whole: int) -> str:
    return f"{part} of {whole} ({part / whole:.1%})" if whole else "-"


def _causes(run: Path) -> dict[tuple[Any, ...], Link]:
    """Give each flow the link that dropped most of it, by the switches' own counters."""
    drops: dict[tuple[Any, ...], Counter[Link]] = defaultdict(Counter)
    for drop in _lines((run / "drops.jsonl").read_bytes()):
        drops[tuple(drop["flow"].values())][_link(drop)] += drop["count"]
    return {flow: links.most_common(1)[0][0] for flow, links in drops.items()}


def score(run: Path, epoch: int) -> list[object]:
    """Score the epochs that the traffic lasted through."""
    files = [run / "events.jsonl", "--topology", run / "topology.json"]
    analyze = dropvote_command("analyze", *files, "--epoch", epoch, "--flows", "--format", "json")
    times = [transfer["ts"] for transfer in _lines((run / "transfers.jsonl").read_bytes())]
    results = [
        result
        for result in _lines(subprocess.check_output(analyze))
        if min(times) <= result["epoch_start"] and result["epoch_end"] <= max(times)
    ]
    rankings = [result for result in results if result["type"] == "ranking"]
    failed = orjson.loads((run / "truth.json").read_bytes())["failed"]
    faults = [_link(fault) for fault in sorted(failed, key=lambda fault: -fault["drop_rate"])]
    leaders = [[_link(link) for link in r["links"][:2]] for r in rankings] if faults else []
    blamed = [_link(link) for ranking in rankings for link in ranking["blamed"]]
    found = sum(link in faults for link in blamed)
    causes = _causes(run)
    right = [
        verdict["link"] is not None and _link(verdict["link"]) == cause
        for verdict in results
        if (cause := causes.get(tuple(verdict.get("flow", {}).values())))
    ]
    return [
        len(rankings),
        round(sum(ranking["flows"] for ranking in rankings) / len(rankings), 1),
        _share(sum(faults[0] in top[:1] for top in leaders), len(leaders)),
        _share(sum(faults[0] in top for top in leaders), len(leaders)),
        _share(found, len(faults) * len(rankings)),
        len(blamed) - found + sum(len(ranking["blamed_switches"]) for ranking in rankings),
        _share(sum(right), len(right)),
    ]


@click.command(help=__doc__)
@click.argument("rows", nargs=-1, type=click.Choice(list(ROWS)))
@click.option("--epochs", default=12, show_default=True)
@click.option("--epoch", default=10, show_default=True, help="Seconds.")
@click.option("--keep", type=click.Path(path_type=Path), help="Keep runs here, and reuse them.")
def main(rows: tuple[str, ...], epochs: int, epoch: int, keep: Path | None) -> None:
    click.echo("| " + " | ".join(COLUMNS) + " |\n" + "|---" * len(COLUMNS) + "|")
    with TemporaryDirectory() as scratch:
        for row in rows or ROWS:
            run = (keep or Path(scratch)) / row
            if not (run / "events.jsonl").exists():
                length = ["--epoch", epoch, "--duration", (epochs + 1) * epoch]
                options = ["-o", run, "--transfer-rate", 200, *length, *ROWS[row].split()]
                subprocess.check_output(dropvote_command("lab", *options))
            click.echo("| " + " | ".join(map(str, [row, *score(run, epoch)])) + " |")


if __name__ == "__main__":
    main()

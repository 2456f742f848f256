"""The peak memory and CPU time of `dropvote analyze`, as its input grows tenfold."""

import hashlib
import os
import random
import subprocess
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import click
import orjson

from dropvote.lab.processes import dropvote_command

MOST_FILES = 500  # past this many hosts, some share a file


def in_order(events: Path) -> list[Path]:
    return [events]


def shuffled(events: Path) -> list[Path]:
    lines = events.read_bytes().splitlines(keepends=True)
    random.Random(1).shuffle(lines)
    (path := events.with_name("shuffled.jsonl")).write_bytes(b"".join(lines))
    return [path]


def by_host(events: Path) -> list[Path]:
    numbers: dict[str, int] = {}
    files: dict[Path, list[bytes]] = defaultdict(list)
    for line in events.read_bytes().splitlines(keepends=True):
        number = numbers.setdefault(orjson.loads(line)["host"], len(numbers) % MOST_FILES)
        files[events.with_name(f"host-{number}.jsonl")].append(line)
    for path, lines in files.items():
        path.write_bytes(b"".join(lines))
    return list(files)


INPUTS: dict[str, tuple[Callable[[Path], list[Path]], bool]] = {  # and whether they are piped
    "one file, in order": (in_order, False),
    "one file, shuffled": (shuffled, False),
    "a file for each host": (by_host, False),
    "those files through a pipe": (by_host, True),
}


def measure(files: list[Path], piped: bool, topology: Path) -> tuple[float, float, str]:
    """Give the peak megabytes, the CPU seconds and a digest of the output."""
    options = ("--topology", topology, "--format", "json")
    cat = subprocess.Popen(["cat", *files], stdout=subprocess.PIPE) if piped else None
    command = dropvote_command("analyze", *(["-"] if piped else files), *options)
    child = subprocess.Popen(command, stdin=cat and cat.stdout, stdout=subprocess.PIPE)
    digest, peak = hashlib.sha256(), 0
    for line in child.stdout:
        digest.update(line)
        # `wait4` would count what this process held when it forked.
        status = Path(f"/proc/{child.pid}/status").read_text()
        peak = max(peak, int((status.partition("VmHWM:")[2] or "0").split()[0]))
    _, status, usage = os.wait4(child.pid, 0)
    if status or (cat and cat.wait()):
        raise SystemExit("dropvote analyze failed.")
    return peak / 1024, usage.ru_utime + usage.ru_stime, digest.hexdigest()


@click.command(context_settings={"show_default": True})
@click.option("--scenario", default="thirty-failures")
@click.option("--epochs", default=20, help="Of the shorter run.")
def main(scenario: str, epochs: int) -> None:
    """Run `analyze` on some epochs and on ten times as many, arranged in four ways."""
    click.echo("| input | epochs | events | peak, MB | growth | CPU, s |\n" + "|---" * 6 + "|")
    first_peak: dict[str, float] = {}
    for count in (epochs, 10 * epochs):
        with TemporaryDirectory() as directory:
            options = ("--scenario", scenario, "--epochs", count, "--output-dir", directory)
            subprocess.run(dropvote_command("simulate", *options), check=True, capture_output=True)
            events, topology = Path(directory, "events.jsonl"), Path(directory, "topology.json")
            size, outputs = events.read_bytes().count(b"\n"), set()
            for name, (arrange, piped) in INPUTS.items():
                peak, cpu, output = measure(arrange(events), piped, topology)
                growth = peak / first_peak.setdefault(name, peak)
                click.echo(
                    f"| {name} | {count} | {size:,} | {peak:.0f} | {growth:.2f} | {cpu:.0f} |"
                )
                outputs.add(output)
            if len(outputs) > 1:
                raise SystemExit("The order of the input changed the rankings.")


if __name__ == "__main__":
    main()

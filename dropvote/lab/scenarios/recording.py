"""A recording: a folder with events.jsonl.gz, topology.json and truth.json.

It is scored apart, so that one recording serves every later version of the analysis.
"""

import gzip
import random
import shutil
import time
from collections.abc import Sequence
from pathlib import Path

import msgspec
from msgspec import Struct

from dropvote.lab.clos import LEAF_SPINE
from dropvote.lab.lab import Lab
from dropvote.lab.processes import stop_all
from dropvote.lab.scenarios.playing import Play, Played, length_of
from dropvote.lab.scenarios.site import Site

EPOCH = 5  # seconds
QUIET = 30  # seconds before each event and after the last, and up to an epoch more

_SPARE_SECONDS = 600  # the applications end by themselves this long after the lab should have


class Truth(Struct):
    epoch: int
    seed: int
    start: float  # of the traffic
    end: float
    events: list[Played]

    @classmethod
    def read(cls, directory: Path) -> "Truth":
        return msgspec.json.decode((directory / "truth.json").read_bytes(), type=cls)


def scenario_lab(directory: Path) -> Lab:
    return Lab(directory, LEAF_SPINE, congestion_control="bbr")


def record(
    directory: Path,
    names: Sequence[str],
    seed: int,
    quiet: float = QUIET,
    seconds: float | None = None,
) -> None:
    """Play scenarios one after another in one lab. Raises UserError.

    The folder is brought up to date before each event, so a run that is cut short still counts.
    """
    dice = random.Random(seed)
    longest = sum((seconds or length_of(name)) + quiet + EPOCH for name in names) + _SPARE_SECONDS
    with scenario_lab(directory) as lab:
        site = Site(lab, dice, longest)
        site.start("--epoch", EPOCH)
        truth = Truth(EPOCH, seed, time.time(), time.time(), [])
        for name in names:
            # An event does not wait for an epoch to begin.
            play = Play(site, name, dice, time.time() + quiet + dice.uniform(0, EPOCH), seconds)
            time.sleep(quiet)
            _save(site, truth)
            play.finish()
            truth.events.append(play.truth)
        time.sleep(quiet + EPOCH)
        _save(site, truth)
        stop_all(lab.children)
    shutil.rmtree(directory / "events")


def _save(site: Site, truth: Truth) -> None:
    lab = site.lab
    lab.check()
    truth.end = time.time() - 2  # an agent has reported an epoch by then
    partial = lab.directory / "events.partial"
    with gzip.open(partial, "wb", compresslevel=1) as gathered:
        for host in lab.hosts:
            lines = bytearray(lab.events_file(host).read_bytes())
            for _, first, last in reversed([gap for gap in site.unsent if gap[0] == host]):
                del lines[first:last]
            gathered.write(lines[: lines.rfind(b"\n") + 1])
    partial.replace(lab.directory / "events.jsonl.gz")
    (lab.directory / "truth.json").write_bytes(msgspec.json.format(msgspec.json.encode(truth)))

"""What dropvote says of a recording, epoch by epoch, with default settings."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from dropvote.analysis import Analyzer
from dropvote.errors import UserError
from dropvote.eventfiles import read_events
from dropvote.events import epoch_of
from dropvote.evidence import Tally
from dropvote.incidents import Policy, Tracker
from dropvote.lab.scenarios.recording import Truth
from dropvote.topology import load_topology

Json = dict[str, Any]


class Said(NamedTuple):
    ranking: Json
    incidents: list[Json]  # as they stand after that ranking, ended ones too


def _refuse(problem: str) -> None:
    raise UserError(problem)


def replay(directory: Path, truth: Truth) -> Iterator[Said]:
    """Raises UserError if the recording cannot be read."""
    starts = range(
        epoch_of(truth.start, truth.epoch), epoch_of(truth.end, truth.epoch), truth.epoch
    )
    tallies = {start: Tally(start, start + truth.epoch) for start in starts}
    for event in read_events([directory / "events.jsonl.gz"], _refuse):
        if (start := epoch_of(event.ts, truth.epoch)) in tallies:
            tallies[start].add(event)
    topology = load_topology(directory / "topology.json")
    analyzer, tracker = Analyzer(topology), Tracker(Policy())
    memory = b""
    for start in starts:
        result = analyzer.analyze(tallies.pop(start).evidence(), memory)
        memory = result.memory
        tracker.add(result.ranking, topology)
        yield Said(result.ranking, [incident.to_json() for incident in tracker.incidents])

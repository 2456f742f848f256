"""The previous release's stream and this one take over from each other, at any stage."""

import logging
from dataclasses import replace

import orjson
import pytest

from dropvote.codec import encode_records
from dropvote.events import Heartbeat, Path, Retransmission
from dropvote.results import parse_ranking, parse_verdict
from dropvote.simulator import SCENARIOS, Simulation
from dropvote.topology import save_topology
from tests.support import handover, release
from tests.support.stages import NOW

# What today's agents add. None of it is a sign of a fault.
NEWEST_FIELDS = {
    Retransmission: {"stalled": False, "timeouts": 0, "syn_retries": 0},
    Path: {"rationed": True},
    Heartbeat: {"received": 10**6, "dropped_in": 0, "dropped_out": 0, "nic_errors": 0},
}


@pytest.fixture(scope="module")
def previous(tmp_path_factory):
    return release.unpack(release.PREVIOUS, tmp_path_factory.mktemp("previous"))


@pytest.fixture(scope="module")
def fabric(tmp_path_factory):
    """Give the arguments of `handover`'s functions, and the links at fault."""
    simulation = Simulation(replace(SCENARIOS["demo"], samples_per_host=2), 1)
    save_topology(simulation.topology, file := tmp_path_factory.mktemp("fabric") / "topology.json")
    epochs = []
    for number in range(4):
        events = simulation.epoch(number, start=NOW).events
        events = [event._replace(**NEWEST_FIELDS.get(type(event), {})) for event in events]
        epochs.append(list(encode_records(events, max_bytes=5_000)))
    return (str(file), epochs), set(simulation.truth.links)


def essence(results):
    """Keep what does not depend on a release's blame."""
    rankings, verdicts = ([orjson.loads(line) for line in lines] for lines in results)
    counts = ("hosts", "samples", "late_events", "rejected_events", "expired_records")
    of_ranking = ("epoch_start", "flows", "total_votes", "links", "algorithm1")
    of_verdict = ("epoch_start", "host", "flow", "path", "retransmissions", "service")
    return (
        [[*map(r.get, of_ranking), *map(r["completeness"].get, counts)] for r in rankings],
        sorted(orjson.dumps(list(map(verdict.get, of_verdict))) for verdict in verdicts),
    )


@pytest.mark.parametrize("direction", ["upgrade", "going back"])
def test_no_epoch_event_or_verdict_is_lost(direction, previous, fabric, caplog):
    arguments, faulty = fabric
    begun = handover.begin(*arguments)
    if direction == "upgrade":
        results = handover.carry_on(*arguments, release.call(previous, handover.begin, *arguments))
    else:
        results = release.call(previous, handover.carry_on, *arguments, begun)
    # There is no warning, such as of a record that was skipped or a memory that was dropped.
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]

    assert essence(results) == essence(handover.carry_on(*arguments, begun))
    rankings = list(map(parse_ranking, results[0]))
    assert [ranking["epoch_start"] - NOW for ranking in rankings] == [0, 30, 60, 90]
    assert sum(ranking["flows"] for ranking in rankings) == len(results[1])
    assert {(link["from"], link["to"]) for link in rankings[-1]["blamed"]} == faulty
    blamed = {tuple(v["link"].values()) for v in map(parse_verdict, results[1]) if not v["noise"]}
    assert blamed >= faulty

"""The ranker gives each shard its hosts' verdicts as arrays, and the shard writes them out."""

import random
from dataclasses import replace

import orjson
import pytest

from dropvote.analysis import Analyzer
from dropvote.evidence import Tally
from dropvote.kafka import topics
from dropvote.simulator import SCENARIOS, Simulation
from streams.records.shards import by_shard, encode_verdicts
from streams.stages.sum import SumStage
from tests.support.stages import NOW, traced


def written(result):
    """Give each verdict's shard, key and content, and the size of the largest record."""
    found, largest = [], 0
    for shard, record in encode_verdicts(result.verdict_arrays()):

        def send(topic, value, key, shard=shard):
            assert topic == topics.VERDICTS
            found.append((shard, key, orjson.loads(value)))

        stage = SumStage({}, shard, None, send)
        stage.read(0, record)
        assert stage.should_save(seconds_since_saved=0)
        largest = max(largest, len(record))
    return sorted(found, key=lambda each: each[1]), largest


@pytest.mark.parametrize("name", ["production-demo", "silent-switches", "switch", "trace-cap"])
def test_each_is_written_once_by_the_shard_that_had_its_hosts_events(name):
    simulation = Simulation(replace(SCENARIOS[name], silent_hops=0.05), seed=1)
    evidence = simulation.epoch().evidence()
    result = Analyzer(simulation.topology).analyze(evidence)
    shard_of = {row.host: shard for shard, rows in by_shard(evidence.heard) for row in rows}
    expected = [(shard_of[each["host"]], each["host"], each) for each in result.verdicts()]
    assert len(expected) > 50
    assert written(result)[0] == expected


def test_no_record_of_them_passes_kafkas_limit():
    tally, chance = Tally(NOW, NOW + 30), random.Random(0)
    for port in range(10_000):
        service = "".join(chr(chance.randrange(0x4E00, 0x9FFF)) for _ in range(64))
        tally.extend(event._replace(service=service) for event in traced(NOW, sport=port))
    result = Analyzer(None).analyze(tally.evidence())
    verdicts, largest = written(result)
    assert [verdict for _, _, verdict in verdicts] == list(result.verdicts())
    assert 300_000 < largest < 1_000_000


def test_an_epoch_with_no_flow_has_none():
    assert written(Analyzer(None).analyze(Tally(NOW, NOW + 30).evidence())) == ([], 0)

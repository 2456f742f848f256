"""Two fabrics on one Kafka."""

import pytest

from dropvote.kafka import topics
from dropvote.kafka.broker import connect
from dropvote.simulator import SCENARIOS, Simulation
from tests.support import run_dropvote
from tests.support.stages import sampled
from tests.support.streaming import analyze, assert_published, get, write_events


def test_each_fabric_ranks_its_own_events_under_its_own_names(apache_kafka, spawn, tmp_path):
    options = {None: (), "staging": ("--fabric", "staging")}
    workers, expected = {}, {}
    for seed, fabric in enumerate(options):
        kafka = ("--broker", apache_kafka.address, *options[fabric])
        epoch = Simulation(SCENARIOS["demo"], seed).epoch(0)
        events = epoch.events + sampled(epoch.start, "only-sampled")
        run_dropvote("replay", write_events(tmp_path / "events", events), *kafka, check=True)
        workers[fabric] = spawn("stream", *kafka, "--grace", 1)
        expected[fabric] = analyze(tmp_path, events)
    for fabric in options:
        assert_published(apache_kafka.address, expected[fabric], fabric=fabric)

    admin = connect(apache_kafka.settings)
    names = {name for name in admin.list_topics(timeout=10).topics if name.startswith("dropvote")}
    plain = {name for name in names if name.startswith("dropvote.")}
    assert topics.SAMPLES in plain
    assert names - plain == {name.replace("dropvote", "dropvote-staging") for name in plain}
    groups = {group.group_id for group in admin.list_consumer_groups().result().valid}
    assert groups == {"dropvote-stream", "dropvote-staging-stream"}
    series = [
        line for line in get(workers["staging"], "/metrics")[1].splitlines() if line[0] != "#"
    ]
    assert series
    assert all('fabric="staging"' in line for line in series)
    assert "fabric=" not in get(workers[None], "/metrics")[1]


@pytest.mark.parametrize("name", ["a.b", "a:b", "a*", "-a", "a\n", "é", "a" * 64])
def test_a_name_that_could_reach_into_another_fabric_is_refused(name):
    done = run_dropvote("doctor", "--no-agent", f"--fabric={name}")
    assert done.returncode == 2
    assert "is not a fabric's name" in done.stderr

import socket
from contextlib import suppress
from pathlib import Path
from urllib.request import urlopen

import orjson
import pytest
from prometheus_client.parser import text_string_to_metric_families

from dropvote.demo.embedded import free_port
from dropvote.kafka import topics
from tests.support import read_topic, run_dropvote, wait_for


def links(entries):
    return [(entry["from"], entry["to"]) for entry in entries]


def troubles(truth):
    return {(each["cause"], each["subjects"][0]["name"]) for each in truth["troubles"]}


def causes(ranking):
    return {(fault["cause"], fault["subject"].get("name")) for fault in ranking["faults"]}


def printed(demo):
    return [orjson.loads(line) for line in demo.log.splitlines() if line.endswith("}")]


def running_in(directory):
    """Give the processes whose output goes to a file under `directory`."""
    found = []
    for output in Path("/proc").glob("[0-9]*/fd/1"):
        with suppress(OSError):
            if str(output.readlink()).startswith(str(directory)):
                found.append(output)
    return found


def test_the_demo_blames_the_truth_and_ends_by_itself(tmp_path):
    # The demo must not send its made-up faults to the broker that the environment names.
    environment = {"TMPDIR": str(tmp_path), "DROPVOTE_BROKER": f"127.0.0.1:{free_port()}"}
    options = ["--epochs", 3, "--epoch", 2, "--format", "json"]
    done = run_dropvote("demo", *options, env=environment, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    truth, first, second, third = map(orjson.loads, done.stdout.splitlines())
    assert truth["type"] == "truth"
    assert first["epoch_end"] == second["epoch_start"]
    for ranking in (first, second, third):
        assert sorted(links(ranking["blamed"])) == sorted(links(truth["failed"])) != []
    assert len(truth["troubles"]) == 2
    assert troubles(truth) <= causes(third)
    assert not running_in(tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_taken_port_is_named_and_nothing_is_left_running(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        done = run_dropvote("demo", "--listen", port, env={"TMPDIR": str(tmp_path)})
    assert done.returncode == 1
    assert str(port) in done.stderr.splitlines()[-1]
    assert "Traceback" not in done.stderr
    assert not running_in(tmp_path)


def votes_on_metrics(listen):
    with urlopen(f"http://{listen}/metrics") as response:
        families = list(text_string_to_metric_families(response.read().decode()))
    samples = [s for family in families for s in family.samples if s.name == "dropvote_link_votes"]
    return links(sample.labels for sample in sorted(samples, key=lambda sample: -sample.value))


@pytest.mark.lab
def test_a_real_drop_is_blamed_in_kafka_redis_and_metrics(apache_kafka, redis_server, spawn):
    bad, listen = ("agg1", "tor2"), f"127.0.0.1:{free_port()}"
    servers = ["--test-broker", apache_kafka.address, "--test-redis", redis_server.url]
    demo = spawn("demo", "--lab", "--epochs", 3, "--format", "json", "--listen", listen, *servers)
    demo.wait_until(lambda: len(printed(demo)) >= 2, timeout=200)
    truth, ranking = printed(demo)[:2]
    assert truth["failed"] == [{"from": "agg1", "to": "tor2", "drop_rate": 0.01}]

    def latest():
        return orjson.loads(redis_server.client.get("dropvote:ranking:latest") or "{}")

    wait_for(lambda: latest().get("epoch_start", 0) >= ranking["epoch_start"])
    assert bad in links(latest()["links"])
    wait_for(lambda: bad in votes_on_metrics(listen))
    assert demo.process.wait(60) == 0
    assert ranking in map(orjson.loads, read_topic(apache_kafka.address, topics.RANKINGS))
    assert ranking["completeness"]["hosts"] == 16
    # With two faults and five seconds of traffic, an epoch may only suspect one of them.
    shown = printed(demo)[1:]
    assert {link for each in shown for link in links(each["blamed"])} == {bad}
    assert troubles(truth) <= set().union(*map(causes, shown))

"""Every name that a release offered still works. What users stored is tested beside its reader."""

import inspect
import pkgutil
import re
import tomllib
from functools import reduce
from pathlib import Path
from urllib.request import urlopen

import click
import orjson
import pytest
import yaml

from dropvote.demo.embedded import free_port
from dropvote.kafka.broker import connect
from dropvote.lab import Lab, Shape
from tests.support import wait_for
from tests.support.schemas import SCHEMAS
from tools.options import commands

ROOT = Path(__file__).parents[2]


def merged(first, second):
    if isinstance(first, dict):
        return first | {key: merged(first.get(key), value) for key, value in second.items()}
    return second if first is None else first + second


RELEASES = [
    yaml.safe_load(Path(__file__).with_name(f"release-{name}.yaml").read_text())
    for name in ("0.1.0", "76790c5")
]
RELEASE = reduce(merged, (each | {"python": {}} for each in RELEASES))  # all that they offered
PYTHON = [signature for each in RELEASES for signature in each["python"].items()]
BROKER = {"--broker": ["127.0.0.1:9"]}
REQUIRED = {
    "agent": {"--trace-cidr": ["127.0.0.0/8"]},
    "analyze": {"FILE": ["a-file"]},
    "feed": BROKER,
    "maintenance end": {"FILE": ["leaf1"]},
    "maintenance start": {"FILE": ["leaf1"], "--reason": ["upgrade"]},
    "replay": {"FILE": ["a-file"], **BROKER},
    "sink": BROKER,
    "stream": BROKER,
    "topology check": {"FILE": ["a-file"]},
    "topology import": {"FILE": ["a-file"]},
}
SHORT_FORMS = {("simulate", "--output")}  # which had no variable of their own
# The second flag of a pair sets the variable of the first to false.
VARIABLE_OF_PAIR = {
    "--once": ("--follow", "0"),
    "--quiet": ("--noisy", "0"),
    **{
        f"--no-{name}": (f"--{name}", "0")
        for name in ("agent", "capture", "conntrack", "flow-labels", "spurious")
    },
}


def parse(command, options):
    """Give the values that a command would run with. Nothing runs."""
    words = [word for flag, value in options.items() for word in (flag, *value) if word != "FILE"]
    try:
        values = command.make_context("dropvote", words).params
    except click.exceptions.Exit as end:  # --list
        return end.exit_code
    return re.sub(" at 0x[0-9a-f]+", "", repr(sorted(values.items())))


@pytest.mark.parametrize("name", RELEASE["commands"])
def test_each_option_takes_what_it_took_as_a_flag_and_as_a_variable(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("a-file").touch()
    command = dict(commands())[name]
    for flag, values in RELEASE["commands"][name].items():
        others = {key: value for key, value in REQUIRED.get(name, {}).items() if key != flag}
        for value in [[str(value)] for value in values] or [[]]:
            by_flag = parse(command, {**others, flag: value})
            if flag.startswith("--") and (name, flag) not in SHORT_FORMS:
                variable, setting = VARIABLE_OF_PAIR.get(flag, (flag, "".join(value) or "1"))
                with monkeypatch.context() as patch:
                    patch.setenv("DROPVOTE" + variable[1:].upper().replace("-", "_"), setting)
                    assert parse(command, others) == by_flag, flag


def test_the_extras_and_alerts_keep_their_names():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert set(RELEASE["extras"]) <= project["optional-dependencies"].keys()
    groups = yaml.safe_load((ROOT / "deploy/prometheus/rules.yml").read_text())["groups"]
    assert set(RELEASE["alerts"]) <= {r.get("alert") for group in groups for r in group["rules"]}


@pytest.mark.parametrize(("name", "before"), PYTHON)
def test_a_python_name_takes_the_same_arguments_and_needs_no_more(name, before):
    found = pkgutil.resolve_name(name)
    if before is None:
        assert issubclass(found, Exception)
        return
    signature = inspect.signature(found)
    assert list(signature.parameters)[: len(before)] == [each.rstrip("=") for each in before]
    signature.bind(**{each: None for each in before if not each.endswith("=")})


def fields(schema):
    if isinstance(schema, dict):
        return {*schema.get("properties", ())} | fields(list(schema.values()))
    return set().union(*map(fields, schema)) if isinstance(schema, list) else set()


@pytest.mark.parametrize("topic", RELEASE["topics"])
def test_a_topic_keeps_its_fields(topic):
    schema = orjson.loads((SCHEMAS / f"{topic}.json").read_bytes())
    assert set(RELEASE["topics"][topic]) <= fields(schema)


def get(port, path):
    with urlopen(f"http://127.0.0.1:{port}{path}", timeout=60) as response:
        return response.read().decode()


def missing_metrics(stage, port):
    served = re.findall(r"^# TYPE (\w+)", get(port, "/metrics"), re.MULTILINE)
    return set(RELEASE["metrics"][stage]) - set(served)


def test_a_running_pipeline_has_the_topics_keys_routes_and_metrics(
    embedded_kafka, redis_server, spawn
):
    ports = {"stream": free_port(), "sink": free_port()}
    settings = {"DROPVOTE_BROKER": embedded_kafka.address, "DROPVOTE_EPOCH": "2"}
    stream = spawn("stream", "--grace", 1, "--listen", ports["stream"], env=settings)
    sink = spawn("sink", "--redis", redis_server.url, "--listen", ports["sink"], env=settings)
    stream.wait_for_log("ready", 180)
    sink.wait_for_log("ready", 180)
    spawn("feed", "--scenario", "demo", "--epochs", 100, env=settings)

    def has_the_keys():
        client = redis_server.client
        kinds = {re.sub(r"\d+$", "EPOCH", k.decode()): client.type(k) for k in client.scan_iter()}
        return all(kinds.get(key) == kind.encode() for key, kind in RELEASE["redis"].items())

    wait_for(has_the_keys, 180, "the released keys")
    wait_for(lambda: orjson.loads(get(ports["sink"], "/api/incidents"))["incidents"], 180)
    for route in RELEASE["routes"]:
        assert get(ports["sink"], route)
    assert not missing_metrics("stream", ports["stream"])
    # The sink serves a metric only while it has series. Another test holds this page to the code.
    declared = set(re.findall(r"`(\w+)`", (ROOT / "docs/metrics.md").read_text()))
    assert missing_metrics("sink", ports["sink"]) <= declared
    topics = connect(embedded_kafka.settings).list_topics(timeout=60).topics
    assert RELEASE["topics"].keys() <= topics.keys()


@pytest.mark.lab
def test_a_running_agent_has_its_metrics(tmp_path):
    with Lab(tmp_path, Shape(pods=1, hosts=1)) as lab:
        lab.start_agents("--listen", 9472, hosts=["h1"])
        with lab.inside("h1"):
            assert not missing_metrics("agent", 9472)

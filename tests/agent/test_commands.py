"""The options of `dropvote agent`, and `dropvote doctor`."""

import configparser
import os
import subprocess
import sys
from pathlib import Path

import orjson
import pytest
from click.testing import CliRunner

from dropvote.cli import cli
from dropvote.demo.embedded import free_port
from dropvote.kafka import topics
from dropvote.kafka.broker import connect, ensure_event_topics
from dropvote.lab.processes import dropvote_command
from producers.doctor.clock import check_clock
from producers.doctor.host import check_kernel
from producers.doctor.kafka import check_topics
from producers.doctor.redis import check_redis
from tests.support import need_program, run_dropvote
from tests.support.lab.agent import Fabric

DEPLOY = Path(__file__).parents[2] / "deploy" / "systemd"
RANGE, FILE = ["--trace-cidr", "127.0.0.0/8"], ["--output", os.devnull]


@pytest.fixture
def settings_of(monkeypatch):
    """Run the command line up to where the agent would start. Gives its settings, or the error."""
    given = []

    async def run(settings):
        given.append(settings)

    monkeypatch.setattr("producers.agent.run.run", run)
    monkeypatch.setattr("gc.freeze", lambda: None)

    def invoke(*arguments, env=None):
        result = CliRunner().invoke(cli, ["agent", *arguments], env=env, catch_exceptions=False)
        return result.stderr if result.exit_code else given.pop()

    return invoke


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (FILE, "Missing option '--trace-cidr'"),
        (RANGE, "--broker HOST:PORT or --output FILE"),
        ([*RANGE, *FILE, "--broker", "127.0.0.1:1"], "one place"),
        (["--trace-cidr", "", *FILE], "is not a range"),
        (["--trace-cidr", "10.0.0.0/33", *FILE], "is not a range"),
        ([*RANGE, *FILE, "--port", "90-80"], "is not a port"),
        ([*RANGE, *FILE, "--service", "web"], "is not PORT=NAME"),
        ([*RANGE, *FILE, "--trace-rate", "nan"], "nan"),
        ([*RANGE, *FILE, "--host", "a\nb"], "printable"),
        ([*RANGE, *FILE, "--vip-url", "file:///dip"], "http://HOST"),
        ([*RANGE, *FILE, "--vip-url", "http://127.0.0.1/dip"], "needs --vip-cidr"),
        ([*RANGE, *FILE, "--exclude-cidr", "10.1.0.0/16", "10.2.0.0/16"], "10.2.0.0/16"),
    ],
)
def test_a_bad_option_is_refused_with_the_cause(settings_of, arguments, message):
    assert message in settings_of(*arguments)


@pytest.mark.parametrize(
    ("arguments", "env"),
    [
        (["--trace-cidr", "10.1.0.0/16", "--trace-cidr", "fd00::/48"], None),
        (["--trace-cidr", "10.1.0.0/16", "fd00::/48"], None),
        (["--trace-cidr=10.1.2.3/16,fd00::/48"], None),
        (["--trace-cidr", "::ffff:10.1.0.0/112, fd00::/48"], None),
        ([], {"DROPVOTE_TRACE_CIDR": "10.1.0.0/16, fd00::/48"}),
    ],
)
def test_several_ranges_may_be_given_in_any_of_the_usual_ways(settings_of, arguments, env):
    scope = settings_of(*arguments, *FILE, env=env).scope
    assert str(scope.trace) == "10.1.0.0/16, fd00::/48"
    assert [scope.may_probe(a) for a in ("10.1.9.9", "fd00::1")] == [True, True]
    assert [scope.may_probe(a) for a in ("10.2.0.0", "::a01:1", "fd00:0:1::")] == [False] * 3


def test_the_sample_settings_are_the_agents_own(settings_of, tmp_path):
    lines = (DEPLOY / "agent.env").read_text().replace("/etc/dropvote", str(tmp_path)).splitlines()
    env = dict(line[1:].split("=", 1) for line in lines if line.startswith("#DROPVOTE"))
    for name in ("ca.pem", "password"):
        (tmp_path / name).write_text("secret")

    settings = settings_of(env=env)
    assert settings.destination.security_protocol == "SASL_SSL"
    assert (len(settings.scope.services), settings.listen.port) == (2, 9472)


def test_systemd_accepts_the_unit(tmp_path):
    unit = configparser.ConfigParser()
    unit.read(DEPLOY / "dropvote-agent.service")
    text = (DEPLOY / "dropvote-agent.service").read_text()
    copy = tmp_path / "dropvote-agent.service"
    copy.write_text(text.replace(unit["Service"]["ExecStart"].split()[0], sys.executable))

    verify = [need_program("systemd-analyze"), "verify", "--man=no", copy]
    done = subprocess.run(verify, capture_output=True, text=True)
    assert done.returncode == 0
    assert "dropvote-agent" not in done.stderr


@pytest.mark.lab
def test_an_unreachable_broker_at_the_start_is_one_line(tmp_path):
    with Fabric(tmp_path) as fabric, fabric.lab.inside("h1"):
        done = run_dropvote(
            "agent", "--trace-cidr", fabric.clos.cidrs[0], "--broker", "127.0.0.1:9"
        )

    [line] = done.stderr.splitlines()
    assert done.returncode == 1
    assert "Cannot reach Kafka at 127.0.0.1:9" in line


def findings(output):
    return {found["check"]: found for found in map(orjson.loads, output.splitlines())}


@pytest.mark.lab
def test_the_doctor_passes_a_sound_host_with_only_the_base_install(embedded_kafka, redis_server):
    ensure_event_topics(connect(embedded_kafka.settings), embedded_kafka.settings, 2)
    bare = "import sys; sys.modules.update(dict.fromkeys(['rich', 'numpy', 'faust']))"
    command = [sys.executable, "-c", f"{bare}; from dropvote.cli import main; main()", "doctor"]
    command += ["--broker", embedded_kafka.address, "--redis", redis_server.url, "--format=json"]
    found = findings(subprocess.run(command, capture_output=True, check=True).stdout)

    assert "within 1 s of the Redis server's" in found.pop("clock")["detail"]
    assert "--probe" in found.pop("replies")["detail"]
    assert {each["status"] for each in found.values()} == {"ok"}
    assert found.keys() >= {"kernel", "probes", "tracefs", "broker", "topics", "redis"}


@pytest.mark.lab
def test_the_doctor_gives_a_remedy_for_each_fault_and_goes_on_to_the_next():
    servers = ["--broker", free_port(), "--redis", f"redis://:hunter2@127.0.0.1:{free_port()}"]
    doctor = dropvote_command("doctor", *servers, "--tracefs", os.devnull, "--format", "json")
    powerless = [need_program("setpriv"), "--bounding-set=-net_raw"]
    done = subprocess.run([*powerless, *doctor], capture_output=True, text=True)

    found = findings(done.stdout)
    assert (done.returncode, done.stderr) == (1, "")
    assert "hunter2" not in done.stdout
    for check, status, remedy in (
        ("probes", "fail", "CAP_NET_RAW"),
        ("tracefs", "warn", "mount -t tracefs"),
        ("broker", "fail", "Start the broker"),
        ("redis", "fail", "Start Redis"),
    ):
        assert found[check]["status"] == status
        assert remedy in found[check]["remedy"]


def test_the_doctor_logs_in_to_redis_and_never_shows_the_password(redis_server):
    redis_server.client.config_set("requirepass", "p@ss/word")
    address = f"127.0.0.1:{redis_server.port}"

    finding, lead = check_redis(f"redis://default:p%40ss%2Fword@{address}/1")
    assert (finding.status, lead) == ("ok", 0)
    for url in (f"redis://{address}", f"redis://:hunter2@{address}", f"hunter2@{address}"):
        finding, _ = check_redis(url)
        assert finding.status == "fail"
        assert "hunter2" not in repr(finding)


def test_the_doctor_judges_clocks_kernels_and_partitions():
    assert check_clock(True, 0.2).status == "ok"
    assert check_clock(False, None).status == "warn"
    assert check_clock(True, -42).detail.startswith("42.0 s behind")
    assert check_kernel("Linux", "5.10.0-28-amd64").status == "ok"
    assert check_kernel("Linux", "4.18.0-553.el8").status == "warn"
    assert check_kernel("Darwin", "24.1.0").status == "fail"
    assert check_topics({}).status == "warn"
    assert check_topics(dict(zip(topics.INPUTS, (8, 8, 1), strict=True))).status == "fail"

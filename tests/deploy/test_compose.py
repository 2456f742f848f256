"""docker-compose.yml with no container: its own commands, settings and files, run natively."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import orjson
import pytest
import yaml

from dropvote.errors import UserError
from dropvote.lab import Lab, Shape
from dropvote.lab.processes import dropvote_command
from tests.support import need_program, wait_for
from tests.support.servers import JAVA, POM, kafka_jars

ROOT = Path(__file__).parents[2]
DOCKERFILE = (ROOT / "Dockerfile").read_text()


def services(**variables):
    """Give the services as Compose itself validates and resolves them."""
    options = ["--env-file", "deploy/simulated.env", "--profile", "simulated", "--profile", "agent"]
    command = [need_program("docker-compose"), *options, "config"]
    return yaml.safe_load(subprocess.check_output(command, cwd=ROOT, env=variables))["services"]


def test_images_are_pinned_and_every_server_has_a_health_check():
    found = services()
    images = [service["image"] for service in found.values() if "image" in service]
    for image in [*images, *re.findall(r"^ARG BASE=(\S+)", DOCKERFILE, re.MULTILINE)]:
        assert re.search(r":v?\d+\.\d+\.\d+", image)
    assert [name for name, service in found.items() if "healthcheck" not in service] == ["fabric"]
    assert f"<version>{found['kafka']['image'].split(':')[1]}</version>" in POM.read_text()
    assert found["grafana"]["environment"]["GF_SERVER_HTTP_ADDR"] == "127.0.0.1"
    assert found["agent"]["environment"]["DROPVOTE_TRACE_CIDR"] == ""


def test_grafana_gets_each_provisioning_folder_and_keeps_its_own():
    targets = {volume.split(":")[1] for volume in services()["grafana"]["volumes"]}
    ours = {folder.name for folder in (ROOT / "deploy/grafana/provisioning").iterdir()}
    provisioning = {target for target in targets if target.startswith("/etc/grafana/provisioning")}
    assert provisioning == {f"/etc/grafana/provisioning/{name}" for name in ours}


class Stack:
    """Runs services on one host of a lab, where the file's fixed ports are free."""

    def __init__(self, lab, directory):
        self.lab, self.directory = lab, directory
        self.services = services(DROPVOTE_EPOCH="2", DROPVOTE_TRACE_CIDR=",".join(lab.clos.cidrs))

    def translate(self, name, text):
        """Replace the container's folders with folders of this machine."""
        mounts = {"/usr/share/dropvote": self.directory / "image"}
        for volume in self.services[name].get("volumes", []):
            source, target = volume.split(":")[:2]
            mounts[target] = self.directory / source
            if not source.startswith("/"):
                mounts[target].mkdir(exist_ok=True)
        for target, source in mounts.items():
            text = re.sub(f"(^|=){target}", rf"\1{source}", text)
        return text

    def command(self, name, words):
        settings = self.services[name].get("environment", {})
        variables = [f"{key}={value}" for key, value in settings.items()]
        return ["env", *(self.translate(name, word) for word in [*variables, *words])]

    def start(self, name, *entry_point):
        words = [*entry_point, *self.services[name].get("command", [])]
        return self.lab.start("h1", self.command(name, words), name)

    def start_kafka(self):
        # The image's own entry point: it turns the variables into settings and formats the disk.
        config, java = self.directory / "config", [*JAVA, "-cp", f"{kafka_jars()}/*"]
        config.mkdir()
        nothing = str(self.directory / "nothing")
        setup = ["kafka.docker.KafkaDockerWrapper", "setup", "-D", nothing, "-M", nothing]
        self.lab.run("h1", self.command("kafka", [*java, *setup, "-F", str(config)]))
        self.start("kafka", *java, "kafka.Kafka", str(config / "server.properties"))

    def healthy(self, name):
        self.lab.check()
        _, program, *arguments = self.services[name]["healthcheck"]["test"]
        try:
            self.lab.run("h1", [sys.executable if program == "python" else program, *arguments])
        except UserError:
            return False
        return True

    def wait_until_healthy(self, *names):
        for name in names:
            wait_for(lambda name=name: self.healthy(name), 120, f"{name} to be healthy", 0.5)

    def get(self, url):
        return orjson.loads(self.lab.run("h1", ["wget", "-q", "-O", "-", url]))


@pytest.mark.lab
def test_the_files_own_commands_take_a_fault_to_alertmanager(tmp_path):
    for program in ("java", "mvn", "redis-server", "wget", "setpriv"):
        need_program(program)
    with Lab(tmp_path, Shape(pods=1, hosts=1)) as lab:
        stack = Stack(lab, tmp_path)
        (build,) = re.findall(r"^RUN dropvote (.*)", DOCKERFILE, re.MULTILINE)
        lab.run("h1", stack.command("stream", dropvote_command(*shlex.split(build))))
        stack.start("redis")
        stack.start("prometheus", need_program("prometheus"))
        stack.start("alertmanager", need_program("prometheus-alertmanager"))
        stack.start_kafka()
        stack.wait_until_healthy("kafka", "redis")
        for name in ("stream", "sink", "fabric"):
            stack.start(name, *dropvote_command())
        granted = (f"+{name.lower()}" for name in stack.services["agent"]["cap_add"])
        limit = ["setpriv", "--bounding-set", ",".join(["-all", *granted])]
        stack.start("agent", *limit, *dropvote_command())
        stack.wait_until_healthy("stream", "sink", "agent", "prometheus", "alertmanager")

        truth = orjson.loads((tmp_path / "image/simulated/truth.json").read_bytes())
        failed = {(link["from"], link["to"]) for link in truth["failed"]}

        def alerted():
            labels = [alert["labels"] for alert in stack.get("http://127.0.0.1:9093/api/v2/alerts")]
            return {(each["from"], each["to"]) for each in labels if "from" in each}

        wait_for(lambda: alerted() == failed, 90, f"alerts for {failed}", 0.5)
        targets = stack.get("http://127.0.0.1:9090/api/v1/targets")["data"]["activeTargets"]
        assert [target["health"] for target in targets] == ["up"] * 3
        listeners = [line.split()[3] for line in lab.run("h1", ["ss", "-Hltn"]).splitlines()]
        assert len(listeners) >= 8
        assert all("127.0.0.1" in listener for listener in listeners), listeners

"""The manifests with no cluster. test_containers.py runs their pods."""

import re
import tomllib

import click
import kubernetes_validate
import pytest
import yaml

from dropvote.cli import cli
from tests.support.kubernetes import ROOT, build, container_of, invocation, workloads

OPERATOR = "monitoring.coreos.com/v1"


@pytest.fixture(scope="module")
def objects():
    return build()


@pytest.mark.parametrize("version", ["1.25", "1.37"])
def test_every_object_fits_kubernetes_own_schema(objects, version):
    own = [each for each in objects.values() if each["apiVersion"] != OPERATOR]
    assert len(own) == len(objects) - 2
    for each in own:
        kubernetes_validate.validate(each, version, strict=True)


def test_the_validation_catches_a_misspelt_field():
    agent = workloads(build())["agent"]
    container_of(agent)["securityContext"]["readOnlyRootFileSystem"] = True
    with pytest.raises(kubernetes_validate.ValidationError, match="readOnlyRootFileSystem"):
        kubernetes_validate.validate(agent, "1.37", strict=True)


def parse(objects, name, monkeypatch, **settings):
    (command, *arguments), variables = invocation(objects, workloads(objects)[name], "node1")
    for key, value in (variables | settings).items():
        monkeypatch.setenv(key, value)
    return cli.get_command(None, command).make_context(command, arguments).params


@pytest.mark.parametrize("name", ["agent", "stream", "sink"])
def test_each_command_line_is_taken_and_listens_where_it_is_probed(objects, name, monkeypatch):
    given = {"DROPVOTE_TRACE_CIDR": "127.0.0.0/8", "DROPVOTE_TRACE_RATE": "0.5"}
    listen = parse(objects, name, monkeypatch, **given)["listen"]
    container = container_of(workloads(objects)[name])
    assert container["ports"] == [{"name": "http", "containerPort": listen.port}]
    assert {container[key]["httpGet"]["port"] for key in container if "Probe" in key} == {"http"}
    assert container["resources"]["limits"].keys() == {"cpu", "memory"}
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert container["image"].endswith(f"/dropvote:{version}")


@pytest.mark.parametrize(
    "given", [{"DROPVOTE_TRACE_CIDR": "127.0.0.0/8"}, {"DROPVOTE_TRACE_RATE": "0.5"}]
)
def test_no_agent_starts_without_both_its_range_and_its_rate(objects, given, monkeypatch):
    with pytest.raises(click.BadParameter):
        parse(objects, "agent", monkeypatch, **given)


def test_only_the_agent_has_privileges(objects):
    granted = {}
    for name, workload in workloads(objects).items():
        pod, container = workload["spec"]["template"]["spec"], container_of(workload)
        security = container["securityContext"]
        assert security["capabilities"]["drop"] == ["ALL"]
        assert security["readOnlyRootFilesystem"] and not security.get("privileged")
        assert pod.get("automountServiceAccountToken", True) == (name == "sink")
        assert ("dropvote-redis" in str(container["envFrom"])) == (name == "sink")
        granted[name] = {*security["capabilities"].get("add", [])}
        granted[name] |= {key for key in pod if key.startswith("host")}
    agent = {"NET_RAW", "NET_ADMIN", "SYS_ADMIN", "hostNetwork"}
    assert granted == {"agent": agent, "stream": set(), "sink": set()}


def test_prometheus_gets_the_one_rules_file_and_every_pod(objects):
    rules = (ROOT / "deploy/prometheus/rules.yml").read_text()
    assert objects["PrometheusRule", "dropvote"]["spec"] == yaml.safe_load(rules)
    monitor = objects["PodMonitor", "dropvote"]["spec"]
    for workload in workloads(objects).values():
        labels = workload["spec"]["template"]["metadata"]["labels"]
        assert monitor["selector"]["matchLabels"].items() <= labels.items()
        assert workload["spec"]["selector"]["matchLabels"].items() <= labels.items()
        assert re.fullmatch("dropvote.*", labels[monitor["jobLabel"]])  # as the dashboards ask

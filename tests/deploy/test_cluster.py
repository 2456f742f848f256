"""The manifests, and the sink's names, against Kubernetes' own API server."""

import base64
from contextlib import closing

import orjson
import pytest

from dropvote.topology import load_topology
from tests.support import run_dropvote
from tests.support.cluster import ApiServer, filled_in


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """Has the manifests applied, with a topology of 2,048 hosts."""
    directory = tmp_path_factory.mktemp("cluster")
    with closing(ApiServer(directory)) as cluster:
        shape = ["--pods", 4, "--tors", 16, "--hosts-per-tor", 32, "--epochs", 1]
        run_dropvote(
            "simulate", *shape, "--flows-per-host", 1, "--output-dir", directory, check=True
        )
        folder = filled_in(directory / "manifests", directory / "topology.json")
        cluster.start().kubectl("apply", "-k", folder)
        yield cluster


def get(cluster, *what):
    return orjson.loads(cluster.kubectl("--namespace=dropvote", "get", *what, "--output=json"))


def test_a_topology_of_2048_hosts_is_applied_and_reaches_the_pods(cluster, tmp_path):
    assert (cluster.directory / "topology.json").stat().st_size > 256 << 10  # an annotation's limit
    maps = {each["metadata"]["name"]: each for each in get(cluster, "configmaps")["items"]}
    pod = get(cluster, "deployment/dropvote-stream")["spec"]["template"]["spec"]
    settings = maps[pod["containers"][0]["envFrom"][0]["configMapRef"]["name"]]["data"]
    files = maps[pod["volumes"][0]["configMap"]["name"]]["binaryData"]
    name = settings["DROPVOTE_TOPOLOGY"].removeprefix("/etc/dropvote/topology/")
    (tmp_path / name).write_bytes(base64.b64decode(files[name]))
    topology = load_topology(tmp_path / name)
    assert sum(map(topology.is_host, topology.devices)) == 2048


def test_the_agent_outranks_ordinary_pods_but_displaces_none(cluster):
    template = get(cluster, "daemonset/dropvote-agent")["spec"]["template"]
    cluster.kubectl("--namespace=dropvote", "create", "serviceaccount", "default")
    metadata = {"name": "agent", "namespace": "dropvote"}
    cluster.create({"apiVersion": "v1", "kind": "Pod", **template, "metadata": metadata})
    admitted = get(cluster, "pod/agent")["spec"]
    assert admitted["priority"] > 0 and admitted["preemptionPolicy"] == "Never"

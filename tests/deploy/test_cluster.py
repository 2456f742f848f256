"""The manifests, and the sink's names, against Kubernetes' own API server."""

import base64
import time
from contextlib import closing

import orjson
import pytest

from dropvote.times import format_time
from dropvote.topology import load_topology
from sinks.history.reader import History
from tests.support import run_dropvote, wait_for
from tests.support.cluster import ApiServer, filled_in
from tests.support.history import stored_verdicts
from tests.support.sink import Publisher, Sink, blame, fetch, ranking, verdict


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


def add_pod(cluster, name, workload, address, since, port=None):
    """Do what a Deployment and a kubelet would. With a port, it is on the host's network."""
    owner = {"apiVersion": "apps/v1", "kind": "ReplicaSet", "name": f"{workload}-7d9f", "uid": "1"}
    metadata = {"name": name, "namespace": "shop", "ownerReferences": [owner]}
    metadata["labels"] = {"app": workload, "pod-template-hash": "7d9f"}
    container = {"name": "app", "image": "app", "ports": [{"containerPort": port or 8080}]}
    spec = {"containers": [container], "hostNetwork": bool(port), "nodeName": "h1"}
    cluster.create({"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": spec})
    status = {"phase": "Running", "podIP": address, "podIPs": [{"ip": address}]}
    status["startTime"] = format_time(since).replace(" ", "T")
    patch = (
        "--subresource=status",
        "--type=merge",
        "-p",
        orjson.dumps({"status": status}).decode(),
    )
    cluster.kubectl("-n", "shop", "patch", "pod", name, *patch)


def test_a_flow_keeps_its_names_when_all_that_gave_them_has_gone(
    cluster, embedded_kafka, redis_server, spawn, tmp_path
):
    start = int(time.time()) // 30 * 30 - 120
    cluster.kubectl("create", "namespace", "shop")
    cluster.kubectl("-n", "shop", "create", "serviceaccount", "default")
    service = ("service", "clusterip", "orders", "--clusterip=10.96.0.80", "--tcp=443")
    cluster.kubectl("-n", "shop", "create", *service)
    add_pod(cluster, "checkout-7d9f-x1", "checkout", "10.0.1.2", start)
    add_pod(cluster, "orders-7d9f-y2", "orders", "10.0.9.7", start)
    add_pod(cluster, "exporter-7d9f-z3", "exporter", "10.0.0.1", start, port=443)
    add_pod(cluster, "proxy-7d9f-z4", "proxy", "10.0.0.1", start, port=80)
    token = cluster.kubectl("-n", "dropvote", "create", "token", "dropvote-sink").strip()
    account = cluster.kubeconfig_for("sink", token)  # which has the shipped rights alone
    options = ("--kubeconfig", account, "--history", tmp_path / "history")
    publisher = Publisher(embedded_kafka)
    sink = Sink(spawn, embedded_kafka, redis_server.url, *options)

    def flow(begin, sport, seconds=30, **fields):
        return verdict(sport=sport, **fields) | {"epoch_start": begin, "epoch_end": begin + seconds}

    def ports(query):
        return sorted(each["flow"]["sport"] for each in sink.get("/api/flows", q=query)["flows"])

    # The Service was made just now, so only a flow of this moment can have gone through it.
    now = int(time.time())
    through = flow(now, 1, 1, dst="10.96.0.80", wire_dst="10.0.9.7")
    publisher.send(through, flow(start, 2, dst="10.0.0.1"), flow(start - 30, 3))
    publisher.send(*(ranking(n, blame(), start=start) for n in range(3)))
    wait_for(lambda: ports("checkout") == [1, 2], what="names in Redis")
    hit = {"shop/checkout": 1, "shop/exporter": 1}  # of the flows in the incident's time
    wait_for(lambda: [i.get("workloads") for i in sink.incidents()] == [hit], what="workloads")
    assert sink.value("dropvote_incident_workload_flows", workload="shop/checkout") == 1
    ticket = sink.get(f"/api/incidents/{sink.incidents()[0]['id']}")["ticket"]
    assert "Workloads hit: shop/checkout, shop/exporter." in ticket

    wait_for(lambda: time.time() > now + 1)
    cluster.kubectl("-n", "shop", "delete", "pod", "checkout-7d9f-x1", "--force")
    cluster.kubectl("-n", "shop", "delete", "service", "orders")
    wait_for(lambda: b'"end"' in b"".join(redis_server.client.hvals("dropvote:sink:names")))
    reused = int(time.time()) + 1
    add_pod(cluster, "basket-7d9f-w5", "basket", "10.0.1.2", reused)
    assert sink.child.stop() == 0
    publisher.send(flow(start + 30, 4), flow(reused, 5, 1))  # one of them late
    sink = Sink(spawn, embedded_kafka, redis_server.url, *options)
    wait_for(lambda: ports("10.0.1.2") == [1, 2, 3, 4, 5], what="the later flows")
    assert sink.incidents()[0]["workloads"]["shop/exporter"] == 1
    wait_for(lambda: len(stored_verdicts(History.open(tmp_path / "history"))) == 5)

    cluster.stop()
    wait_for(lambda: sink.get("/api/status")["names"]["stale"], what="stale names")
    assert sink.value("dropvote_sink_check_ok", check="kubernetes") == 0
    assert fetch(sink.url + "/readyz")[0] == 200
    assert sink.child.stop() == 0
    redis_server.client.flushall()
    sink = Sink(spawn, embedded_kafka, redis_server.url, *options, "--flow-retention", "1s")
    wait_for(lambda: not redis_server.client.keys("dropvote:flows:1*"), what="Redis's to expire")
    for name in ("checkout", "shop/checkout", "checkout-7d9f-x1"):
        assert ports(name) == [1, 2, 4]
    assert ports("orders.shop.svc.cluster.local") == ports("svc/orders") == [1]
    assert (ports("basket"), ports("exporter"), ports("proxy")) == ([5], [2], [])
    assert ports("shop") == [1, 2, 4, 5]  # the third is from before the pod had the address
    (found,) = sink.get("/api/flows", q="svc/orders")["flows"]
    pod = {"namespace": "shop", "workload": "orders", "pod": "orders-7d9f-y2"}
    assert found["dst_name"] == pod | {"services": ["orders"]}
    cluster.start()
    wait_for(lambda: not sink.get("/api/status")["names"]["stale"], what="fresh names")

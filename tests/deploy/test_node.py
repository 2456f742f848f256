"""The manifests on a real Kubernetes node, until the drops of a pod's flow are blamed.

The node is the lab's h1. Kafka and Redis are on h2, and the Service leads to h3, in another rack.
"""

import sys
from contextlib import ExitStack, suppress
from urllib.parse import urlencode
from urllib.request import urlopen

import orjson
import pytest

from dropvote.lab import Lab, Load, Shape
from dropvote.lab.processes import dropvote_command
from tests.support import need_program, run_dropvote, wait_for
from tests.support.cluster import filled_in
from tests.support.kubernetes import build, container_of, workloads
from tests.support.node import save_images, start_node
from tests.support.servers import ApacheKafka

pytestmark = [pytest.mark.lab, pytest.mark.soak]

FAULT = ("agg1", "tor2")
SERVER = """
import socketserver
class Discard(socketserver.BaseRequestHandler):
    def handle(self):
        while self.request.recv(1 << 16): pass
socketserver.ThreadingTCPServer(("", 8080), Discard).serve_forever()
"""
CLIENT = """
import socket, sys, time
for _ in range(600):
    with socket.create_connection((sys.argv[1], 80), 30) as connection:
        for _ in range(400):
            connection.sendall(bytes(1400))
            time.sleep(0.005)
"""


def shop(image, service_address, backend):
    """Give a Deployment `checkout` that sends to a Service `orders`."""
    labels = {"app": "checkout"}
    client = {"name": "app", "image": image, "command": ["python", "-c", CLIENT, service_address]}
    template = {"metadata": {"labels": labels}, "spec": {"containers": [client]}}
    orders = {"name": "orders", "namespace": "shop"}
    return [
        {"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": "shop"}},
        {
            "apiVersion": "v1",
            "kind": "Service",
            "metadata": orders,
            "spec": {"clusterIP": service_address, "ports": [{"port": 80}]},
        },
        {
            "apiVersion": "discovery.k8s.io/v1",
            "kind": "EndpointSlice",
            "metadata": orders | {"labels": {"kubernetes.io/service-name": "orders"}},
            "addressType": "IPv4",
            "endpoints": [{"addresses": [backend]}],
            "ports": [{"name": "", "port": 8080}],
        },
        {
            "apiVersion": "apps/v1",
            "kind": "Deployment",
            "metadata": {"name": "checkout", "namespace": "shop"},
            "spec": {"selector": {"matchLabels": labels}, "template": template},
        },
    ]


def volume(folder):
    """The node has no storage class, so each claim gets a folder."""
    folder.mkdir()
    on_the_node = {"key": "kubernetes.io/hostname", "operator": "Exists"}
    spec = {
        "capacity": {"storage": "25Gi"},
        "accessModes": ["ReadWriteOnce"],
        "local": {"path": str(folder)},
        "nodeAffinity": {"required": {"nodeSelectorTerms": [{"matchExpressions": [on_the_node]}]}},
    }
    metadata = {"name": folder.name}
    return {"apiVersion": "v1", "kind": "PersistentVolume", "metadata": metadata, "spec": spec}


def test_a_pods_drops_through_a_service_are_blamed(podman, tmp_path):
    image = container_of(workloads(build())["agent"])["image"]
    for name in ("node", "kafka"):
        (tmp_path / name).mkdir()
    save_images(podman, image, tmp_path / "node/images.tar")
    with ExitStack() as cleanup:
        lab = cleanup.enter_context(Lab(tmp_path, Shape(pods=1, tors=3, hosts=2, tier2=0)))
        node, servers, backend = (lab.clos.address(host, 4) for host in ("h1", "h2", "h3"))
        rack, services = node.rpartition(".")[0], f"10.{lab.clos.block}.100"
        pod_range, service_address = f"{rack}.128/25", f"{services}.80"
        lab.run("tor1", ["ip", "route", "add", pod_range, "via", node])
        lab.namespaces["h1"].sysctl("net.ipv4.ip_forward", 1)
        lab.start("h3", [sys.executable, "-c", SERVER], "backend")
        redis = [need_program("redis-server"), "--bind", servers, "--protected-mode", "no"]
        lab.start("h2", [*redis, "--save", "", "--dir", str(tmp_path)], "redis")
        kafka = ApacheKafka(tmp_path / "kafka", host=servers)
        cleanup.callback(kafka.kill)
        with lab.inside("h2"):
            kafka.start()

        plan = run_dropvote("plan", "--topology", lab.topology_file, check=True)
        settings = {
            "BROKER": kafka.address,
            "TRACE_CIDR": ",".join(lab.clos.cidrs),
            "TRACE_RATE": plan.stdout.split()[-1],
            "EPOCH": 15,
        }
        manifests = filled_in(
            tmp_path / "manifests", lab.topology_file, REDIS=f"redis://{servers}", **settings
        )
        cleanup.enter_context(lab.inside("h1"))
        api = start_node(cleanup, "h1", node, pod_range, f"{services}.0/24", tmp_path / "node")

        def ours(*arguments):
            return api.kubectl("--namespace=dropvote", *arguments)

        logs = ("logs", "-n", "dropvote", "--prefix", "-l", "app.kubernetes.io/part-of=dropvote")
        cleanup.callback(lambda: print(api.attempt(*logs).stdout, ours("get", "pods")))
        api.create(*(volume(tmp_path / f"volume-{n}") for n in range(2)))
        ours("apply", "-k", manifests)
        for each in workloads(build(manifests)).values():
            ours("rollout", "status", each["kind"], each["metadata"]["name"], "--timeout=10m")
        options = [f"--{name.lower().replace('_', '-')}={v}" for name, v in settings.items()]
        for host in lab.hosts[1:]:
            lab.start(host, dropvote_command("agent", "--host", host, *options), "agent")
        sink = ours("get", "service/dropvote-sink", "--output=jsonpath={.spec.clusterIP}")

        def ask(path, **parameters):
            lab.check()
            with suppress(OSError):
                url = f"http://{sink}:9470{path}?{urlencode(parameters)}"
                return orjson.loads(urlopen(url, timeout=30).read())
            return {}

        def blamed(query):
            flows = ask("/api/flows", q=query).get("flows", [])
            return [flow for flow in flows if flow.get("reason") == "fault"]

        api.create(*shop(image, service_address, backend))
        lab.start_traffic(Load(900, pinned=False))
        lab.set_loss(FAULT, 0.01)
        flows = wait_for(lambda: blamed(service_address), 600, "blame for the pod's flow", 2)
        pod = api.kubectl("get", "pods", "-n", "shop", "--output=jsonpath={.items[0].status.podIP}")
        lost = {(flow.src, flow.sport) for flow in lab.dropped_segments(FAULT)}
        for flow in flows:
            assert (flow["host"], flow["flow"]["src"], flow["wire_dst"]) == ("h1", pod, backend)
            assert (flow["link"]["from"], flow["link"]["to"]) == FAULT
        assert lost & {(pod, flow["flow"]["sport"]) for flow in flows}
        (incident,) = wait_for(
            lambda: ask("/api/incidents").get("incidents"), 300, "an incident", 2
        )
        assert (incident["link"]["from"], incident["link"]["to"]) == FAULT
        assert all(flow["dst_name"]["services"] == ["orders"] for flow in blamed("shop/checkout"))
        assert blamed("orders.shop.svc.cluster.local")[0]["src_name"]["workload"] == "checkout"
        wait_for(lambda: "shop/checkout" in str(ask("/api/incidents")), 60, "its workloads", 2)
        report = ("exec", "dropvote-sink-0", "--", "dropvote", "report", "--since=1h")
        wait_for(lambda: "shop/checkout" in ours(*report), 180, "the history's report", 5)
        restarts = ours("get", "pods", "--output=jsonpath={..restartCount}")
        assert set(restarts.split()) == {"0"}

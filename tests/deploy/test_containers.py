"""The Dockerfile's image, run as the Kubernetes manifests say, until a real drop is blamed.

No image is pulled, and no container has a route out: each joins a namespace of the lab.
"""

import socket
import subprocess
import threading
from contextlib import ExitStack, closing, suppress
from urllib.request import urlopen

import orjson
import pytest

from dropvote.lab import Lab, Load, Shape
from dropvote.lab.namespace import Namespace
from dropvote.lab.relay import Relay
from tests.support import run_dropvote, wait_for
from tests.support.cluster import filled_in
from tests.support.kubernetes import build, container_of, workloads

pytestmark = [pytest.mark.lab, pytest.mark.soak]

FAULT = ("agg1", "tor2")


def mount(cleanup, *arguments):
    subprocess.run(["mount", *arguments], check=True)
    cleanup.callback(subprocess.run, ["umount", "--lazy", arguments[-1]], check=True)


def add_pod(cleanup, lab, folder):
    """Give h1 a pod, as a routing CNI would. Gives its namespace and address."""
    pod, subnet = cleanup.enter_context(closing(Namespace())), f"10.{lab.clos.block}.1"
    for namespace, command in [
        (lab.namespaces["h1"], f"link add pod up type veth peer name eth0 netns {pod.path}"),
        (lab.namespaces["h1"], f"address add {subnet}.101/30 dev pod"),
        (pod, f"address add {subnet}.102/30 dev eth0"),
        (pod, "link set eth0 up gso_max_segs 1"),
        (pod, f"route add default via {subnet}.101"),
        (lab.namespaces["tor1"], f"route add {subnet}.100/30 via {lab.clos.address('h1', 4)}"),
    ]:
        namespace.run(["ip", *command.split()])
    lab.namespaces["h1"].sysctl("net.ipv4.ip_forward", 1)
    (folder / "cni-1").touch()
    mount(cleanup, "--no-canonicalize", "--bind", pod.path, folder / "cni-1")
    return pod, f"{subnet}.102"


def send_from(pod, lab, host):
    """Send half a megabyte on one new connection."""
    with lab.inside(host):
        server = socket.create_server((lab.clos.address(host, 4), 0))
    with pod.inside():
        sender = socket.create_connection(server.getsockname(), 30)
    with server, sender, server.accept()[0] as receiver:
        sending = threading.Thread(target=sender.sendall, args=(bytes(500_000),))
        sending.start()
        receiver.recv(500_000, socket.MSG_WAITALL)
        sending.join()


def get(namespace, port, path):
    with suppress(OSError), namespace.inside():
        return urlopen(f"http://127.0.0.1:{port}{path}", timeout=10).read()


def test_the_manifests_pods_blame_a_real_drop(podman, apache_kafka, redis_server, tmp_path):
    with ExitStack() as cleanup:
        lab = cleanup.enter_context(Lab(tmp_path, Shape(pods=1, tors=3, hosts=2, tier2=0)))
        tracing, pods = tmp_path / "tracing", tmp_path / "netns"
        tracing.mkdir()
        pods.mkdir()
        mount(cleanup, "-t", "tracefs", "tracefs", tracing)
        mount(cleanup, "-t", "tmpfs", "--make-shared", "tmpfs", pods)
        host_paths = {"/sys/kernel/tracing": tracing, "/var/run/netns": pods}
        plan = run_dropvote("plan", "--topology", lab.topology_file, check=True)
        manifests = filled_in(
            tmp_path / "kubernetes",
            lab.topology_file,
            EPOCH=10,
            KUBERNETES="false",
            BROKER=apache_kafka.address,
            REDIS=redis_server.url,
            TRACE_CIDR=",".join(lab.clos.cidrs),
            TRACE_RATE=plan.stdout.split()[-1],
        )
        objects = build(manifests)

        # An agent has its node's network. Any other pod has one with nothing but loopback.
        places = []
        for name in ("stream", "sink"):
            for replica in range(workloads(objects)[name]["spec"]["replicas"]):
                network = cleanup.enter_context(closing(Namespace()))
                network.run(["ip", "link", "set", "lo", "up"])
                places.append((name, f"replica{replica}", network))
        sink = places[-1][2]
        places += [("agent", host, lab.namespaces[host]) for host in lab.hosts]
        for port in (apache_kafka.port, redis_server.port):
            cleanup.enter_context(closing(Relay([network for *_, network in places], port)))
        cleanup.callback(lambda: [print(f"--- {c.name}\n{c.log}") for c in podman.children])
        cleanup.callback(podman, "stop", "--all", "--time", 30)
        for name, node, network in places:
            workload = workloads(objects)[name]
            child = podman.run_pod(objects, workload, node, network.path, host_paths)
            container = container_of(workload)
            port = container["ports"][0]["containerPort"]
            for path in (container[key]["httpGet"]["path"] for key in container if "Probe" in key):
                child.wait_until(lambda where=(network, port, path): get(*where), 300)
            if name == "agent":
                child.wait_for_log("through tracefs")

        def answer(path):
            for child in podman.children:
                child.check()
            return orjson.loads(get(sink, 9470, path) or "{}")

        lab.start_traffic(Load(600, pinned=False))
        lab.set_loss(FAULT, 0.01)
        (incident,) = wait_for(lambda: answer("/api/incidents").get("incidents"), 300, "blame", 1)
        assert (incident["link"]["from"], incident["link"]["to"]) == FAULT

        pod, address = add_pod(cleanup, lab, pods)

        def pod_flows_on_the_fault():
            send_from(pod, lab, "h3")
            flows = answer(f"/api/flows?q={address}").get("flows", [])
            return [f for f in flows if f["link"] and (f["link"]["from"], f["link"]["to"]) == FAULT]

        wait_for(pod_flows_on_the_fault, 180, "a verdict on a flow of a pod that came later", 1)
        assert get(sink, 9470, "/").startswith(b"<!doctype html>")
        podman("stop", "--all", "--time", 30)
        # `podman run` ends a moment after its container, with that container's status.
        statuses = {child.name: child.process.wait(60) for child in podman.children}
        assert statuses == dict.fromkeys(statuses, 0)

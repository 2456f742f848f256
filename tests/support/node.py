"""A whole one-node Kubernetes cluster on a host of the lab, with nothing left behind."""

import os
import subprocess
from contextlib import closing, suppress
from pathlib import Path

import orjson
import pytest

from dropvote.lab.processes import Child, stop_all
from tests.support import need_program, wait_for
from tests.support.cluster import CACHE, ApiServer

PAUSE_IMAGE = "localhost/pause:1"
CGROUPS = Path("/sys/fs/cgroup")
PACKAGES = ("containerd", "containernetworking-plugins", "busybox-static")

CONTAINERD = """\
version = 2
root = "{directory}/containerd"
[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "{pause}"
restrict_oom_score_adj = true
disable_apparmor = true
disable_hugetlb_controller = true
cni = {{bin_dir = "{debian}/usr/lib/cni", conf_dir = "{directory}/cni"}}
"""


def debian_programs():
    """Give a folder with Debian's containerd unpacked. Installing it would start a daemon."""
    folder = CACHE / "containerd"
    if not (folder / "complete").exists():
        folder.mkdir(parents=True, exist_ok=True)
        subprocess.run([need_program("apt-get"), "download", *PACKAGES], cwd=folder, check=True)
        for package in folder.glob("*.deb"):
            subprocess.run(["dpkg", "--extract", package, folder], check=True)
        (folder / "complete").touch()
    return folder


def save_images(podman, image, file):
    """Save an image beside the one that holds each pod's namespaces."""
    archive = podman.directory / "pause.tar"
    subprocess.run(["tar", "-C", debian_programs(), "-cf", archive, "bin/busybox"], check=True)
    podman("import", '--change=ENTRYPOINT ["/bin/busybox","sleep","1d"]', archive, PAUSE_IMAGE)
    podman("save", "--quiet", "--multi-image-archive", "--output", file, image, PAUSE_IMAGE)


def _new_cgroups(cleanup):
    """Make a cgroup under this process's in each hierarchy, so that its limits hold for pods."""
    if (CGROUPS / "cgroup.controllers").exists():
        pytest.skip("needs cgroup v1: boot with systemd.unified_cgroup_hierarchy=0")
    for line in Path("/proc/self/cgroup").read_text().splitlines():
        _, controllers, own = line.split(":", 2)
        parent = CGROUPS / (controllers.removeprefix("name=") or "unified") / own.lstrip("/")
        if parent.exists():
            (group := parent / f"dropvote-node-{os.getpid()}").mkdir()
            cleanup.callback(wait_for, lambda group=group: _remove_cgroup(group))
            if controllers == "cpuset":
                for name in ("cpuset.cpus", "cpuset.mems"):
                    (group / name).write_text((parent / name).read_text())
            yield group


def _remove_cgroup(group):
    with suppress(OSError):  # until its last process has ended
        for folder, _, _ in os.walk(group, topdown=False):
            os.rmdir(folder)
    return not group.exists()


def _configure(directory, api, address, pod_range):
    settings = {"directory": directory, "pause": PAUSE_IMAGE, "debian": debian_programs()}
    (directory / "containerd.toml").write_text(CONTAINERD.format(**settings))
    addresses = {"type": "host-local", "subnet": pod_range, "routes": [{"dst": "0.0.0.0/0"}]}
    network = {"cniVersion": "0.4.0", "name": "pods", "type": "ptp", "ipam": addresses}
    (directory / "cni").mkdir()
    (directory / "cni/pods.conf").write_bytes(orjson.dumps(network))
    kubelet = {
        "apiVersion": "kubelet.config.k8s.io/v1beta1",
        "kind": "KubeletConfiguration",
        "address": address,
        "authentication": {"x509": {"clientCAFile": str(api.certificate)}},
        "authorization": {"mode": "AlwaysAllow"},
        "containerRuntimeEndpoint": "unix:///run/containerd/containerd.sock",
        "volumePluginDir": str(directory / "plugins"),
        "protectKernelDefaults": True,  # it must change none of the machine's
        "oomScoreAdj": 0,
        "failSwapOn": False,
        "resolvConf": "",
        "imageGCHighThresholdPercent": 100,
        "evictionHard": {"memory.available": "100Mi"},
    }
    (directory / "kubelet.json").write_bytes(orjson.dumps(kubelet))


def start_node(cleanup, name, address, pod_range, service_range, directory):
    """Call it inside the host's network namespace, with images.tar in `directory`.

    Gives the API server, whose `kubectl` must run inside that namespace too.
    """
    for program in ("iptables", "runc", "unshare"):
        need_program(program)
    api = cleanup.enter_context(closing(ApiServer(directory, address, service_range))).start()
    alone = {"kubeconfig": api.kubeconfig, "leader_elect": "false", "secure_port": 0}
    controllers = api.run(
        "kube-controller-manager",
        service_account_private_key_file=api.key,
        root_ca_file=api.certificate,
        flex_volume_plugin_dir=directory / "plugins",
        **alone,
    )
    cleanup.callback(stop_all, [controllers, api.run("kube-scheduler", **alone)])
    _configure(directory, api, address, pod_range)
    join = "".join(f"echo $$ > '{group}/cgroup.procs'; " for group in _new_cgroups(cleanup))
    command = ["sh", "-ec", join + 'exec "$@"', "sh", "unshare", "--mount", "--uts", "--cgroup"]
    command += ["--pid", "--kill-child", "--mount-proc", f"--wd={directory}"]
    command += [Path(__file__).with_name("node.sh"), name, address, pod_range, api.kubeconfig]
    path = f"{api.programs}:{debian_programs()}/usr/bin:{os.environ['PATH']}"
    node = Child("The node", command, directory / "node.log", {"PATH": path})
    cleanup.callback(node.kill)
    node.wait_for_log("started", 600)
    ready = ("wait", "--for=condition=Ready", f"node/{name}", "--timeout=10s")
    node.wait_until(lambda: api.attempt(*ready).returncode == 0, 300)
    return api

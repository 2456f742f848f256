"""The manifests as Kustomize builds them, and podman in the place of a kubelet."""

import base64
import os
import re
import subprocess
from pathlib import Path

import yaml

from dropvote.lab.processes import Child
from tests.support import need_program

ROOT = Path(__file__).parents[2]
MANIFESTS = ROOT / "deploy/kubernetes"


def build(folder=MANIFESTS):
    """Give the objects by kind and name."""
    command = [need_program("kubectl"), "kustomize", folder]
    text = subprocess.check_output(command, env={**os.environ, "KUBECONFIG": os.devnull})
    return {(each["kind"], each["metadata"]["name"]): each for each in yaml.safe_load_all(text)}


def workloads(objects):
    """Give the objects that make pods, by the command that each runs."""
    kinds = ("DaemonSet", "Deployment", "StatefulSet")
    found = {name: each for (kind, name), each in objects.items() if kind in kinds}
    return {name.removeprefix("dropvote-"): each for name, each in found.items()}


def container_of(workload):
    (container,) = workload["spec"]["template"]["spec"]["containers"]
    return container


def invocation(objects, workload, node):
    """Give a container's arguments and variables on the node of that name."""
    container, variables = container_of(workload), {}
    for source in container["envFrom"]:
        if "configMapRef" in source:
            variables |= objects["ConfigMap", source["configMapRef"]["name"]]["data"]
        else:
            assert source["secretRef"]["optional"]
    fields = {"spec.nodeName": node, "status.hostIP": "127.0.0.1"}
    for variable in container.get("env", []):
        variables[variable["name"]] = fields[variable["valueFrom"]["fieldRef"]["fieldPath"]]
    arguments = [re.sub(r"\$\((\w+)\)", lambda m: variables[m[1]], a) for a in container["args"]]
    return arguments, variables


class Podman:
    """Keeps its images and containers under `directory`, and makes no network of its own."""

    def __init__(self, directory):
        self.directory = directory
        self.command = [need_program("podman"), "--runtime", need_program("runc")]
        self.command += ["--root", f"{directory}/root", "--runroot", f"{directory}/run"]
        self.command += ["--tmpdir", f"{directory}/tmp", "--events-backend", "none"]
        self.command += ["--cgroup-manager", "cgroupfs"]
        # podman's defaults are above the hard limits of some machines.
        self.limits = ["--ulimit", "nofile=1024:1024", "--ulimit", "nproc=1024:1024"]
        self.children = []

    def __call__(self, *arguments):
        return subprocess.check_output([*self.command, *map(str, arguments)], text=True)

    def close(self):
        self("rm", "--all", "--force", "--time", 10)
        self("rmi", "--all", "--force")

    def run_pod(self, objects, workload, node, network, host_paths):
        """Start a pod's container in the network namespace at `network`, as its spec says."""
        container = container_of(workload)
        arguments, variables = invocation(objects, workload, node)
        name = f"{container['name']}-{node}"
        options = ["--name", name, "--network", f"ns:{network}", "--pull", "never", *self.limits]
        options += [f"--env={key}={value}" for key, value in variables.items()]
        options += _confinement(container)
        volumes = {each["name"]: each for each in workload["spec"]["template"]["spec"]["volumes"]}
        for mount in container["volumeMounts"]:
            options += self._mount(
                mount, volumes.get(mount["name"], {"emptyDir": {}}), objects, host_paths
            )
        command = [*self.command, "run", *options, container["image"], *arguments]
        self.children.append(Child(name, command, self.directory / f"{name}.log"))
        return self.children[-1]

    def _mount(self, mount, volume, objects, host_paths):
        if "emptyDir" in volume:
            return ["--tmpfs", f"{mount['mountPath']}:mode=1777"]
        if "hostPath" in volume:
            source = host_paths[volume["hostPath"]["path"]]
        else:
            source = self.directory / "volumes" / volume["name"]
            is_new = not source.exists()
            source.mkdir(parents=True, exist_ok=True)
            if is_new and "configMap" in volume:
                files = objects["ConfigMap", volume["configMap"]["name"]]["binaryData"]
                for name, text in files.items():
                    (source / name).write_bytes(base64.b64decode(text))
        access = "ro" if mount.get("readOnly") else "rw"
        follows = {None: "rprivate", "HostToContainer": "rslave"}[mount.get("mountPropagation")]
        return ["--volume", f"{source}:{mount['mountPath']}:{access},{follows}"]


def _confinement(container):
    security, limits = container["securityContext"], container["resources"]["limits"]
    cpus = float(limits["cpu"].replace("m", "e-3"))
    options = [f"--memory={limits['memory'].removesuffix('i')}", f"--cpus={cpus}"]
    options += [f"--cap-drop={name}" for name in security["capabilities"]["drop"]]
    options += [f"--cap-add={name}" for name in security["capabilities"].get("add", [])]
    if "runAsUser" in security:
        options.append(f"--user={security['runAsUser']}")
    if security["readOnlyRootFilesystem"]:
        options += ["--read-only", "--read-only-tmpfs=false"]
    if not security["allowPrivilegeEscalation"]:
        options.append("--security-opt=no-new-privileges")
    return options

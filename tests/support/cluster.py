"""Kubernetes' own API server, with etcd. On its own it stores objects and runs no pod."""

import fcntl
import os
import re
import secrets
import shutil
import subprocess
from pathlib import Path

import orjson
import pytest

from dropvote.demo.embedded import free_port
from dropvote.lab.processes import Child, stop_all
from tests.support import need_program
from tests.support.kubernetes import MANIFESTS

CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "dropvote"
VERSION = "1.34"


def kubernetes_programs():
    """Give the folder of Kubernetes' programs. micromamba fills it once, or else the test skips."""
    prefix = CACHE / f"kubernetes-{VERSION}"
    CACHE.mkdir(parents=True, exist_ok=True)
    with (CACHE / "kubernetes.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (prefix / "complete").exists():
            shutil.rmtree(prefix, ignore_errors=True)
            command = [
                need_program("micromamba"),
                "create",
                "-yq",
                "-p",
                prefix,
                "-c",
                "conda-forge",
            ]
            command += [f"kubernetes-{part}={VERSION}" for part in ("server", "node", "client")]
            done = subprocess.run([*command, "etcd"], capture_output=True, text=True)
            if done.returncode:
                pytest.skip(f"needs Kubernetes, which micromamba could not fetch: {done.stderr}")
            (prefix / "complete").touch()
    return prefix / "bin"


def filled_in(folder, topology_file, **settings):
    """Copy the manifests to `folder`, and fill them in as the guide says, with no Operator."""
    shutil.copytree(MANIFESTS, folder)
    file = folder / "kustomization.yaml"
    text = re.sub(
        r"# (- DROPVOTE_TOPOLOGY|- name: dropvote-topology|  files:)", r"\1", file.read_text()
    )
    text = re.sub(r"  - monitoring/.*\n", "", text)
    for name, value in settings.items():
        text = re.sub(f"      - DROPVOTE_{name}=.*\n", "", text)
        text = text.replace("literals:\n", f"literals:\n      - DROPVOTE_{name}={value}\n")
    file.write_text(text)
    (folder / "topology.json.gz").write_bytes(
        subprocess.check_output(["gzip", "-c", topology_file])
    )
    return folder


class ApiServer:
    """Listens at `address`. Its objects last across `stop` and `start`."""

    def __init__(self, directory, address="127.0.0.1", services="10.96.0.0/16"):
        self.directory, self.programs = Path(directory), kubernetes_programs()
        self.directory.mkdir(parents=True, exist_ok=True)
        self.key, self.certificate = self.directory / "tls.key", self.directory / "tls.crt"
        request = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-days", "2"]
        first_service = services.partition("/")[0].removesuffix("0") + "1"
        request += ["-subj", "/CN=test", "-keyout", self.key, "-out", self.certificate]
        request += ["-addext", f"subjectAltName=IP:{address},IP:{first_service}"]
        subprocess.run(request, check=True, capture_output=True)
        port, token = free_port(), secrets.token_hex()
        self.url = f"https://{address}:{port}"
        (self.directory / "tokens.csv").write_text(f"{token},admin,1,system:masters\n")
        self.kubeconfig = self.kubeconfig_for("admin", token)
        store = f"http://127.0.0.1:{free_port()}"
        self._etcd = self.run(
            "etcd",
            data_dir=self.directory / "etcd",
            listen_client_urls=store,
            advertise_client_urls=store,
            listen_peer_urls=f"http://127.0.0.1:{free_port()}",
            unsafe_no_fsync="true",
        )
        self._options = {
            "etcd_servers": store,
            "watch_cache": "false",  # which needs a later etcd than conda-forge's
            "bind_address": address,
            "advertise_address": address,
            "endpoint_reconciler_type": "none" if address == "127.0.0.1" else "lease",
            "secure_port": port,
            "service_cluster_ip_range": services,
            "token_auth_file": self.directory / "tokens.csv",
            "authorization_mode": "RBAC",
            "service_account_issuer": "https://kubernetes.default.svc",
            "kubelet_preferred_address_types": "InternalIP",
        }
        for name in ("tls_cert_file", "kubelet_client_certificate", "service_account_key_file"):
            self._options[name] = self.certificate
        for name in ("tls_private_key_file", "kubelet_client_key"):
            self._options[name] = self.key
        self._options["service_account_signing_key_file"] = self.key
        self._server = None

    def run(self, program, **options):
        """Start one of Kubernetes' programs in the background."""
        flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
        command = [str(self.programs / program), *flags]
        return Child(program, command, self.directory / f"{program}.log")

    def kubeconfig_for(self, user, token):
        file = self.directory / f"{user}.kubeconfig"
        cluster = {"server": self.url, "certificate-authority": str(self.certificate)}
        config = {
            "clusters": [{"name": "test", "cluster": cluster}],
            "users": [{"name": user, "user": {"token": token}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": user}}],
            "current-context": "test",
        }
        file.write_bytes(orjson.dumps({"apiVersion": "v1", "kind": "Config", **config}))
        return file

    def attempt(self, *arguments, stdin=None):
        """Run kubectl as the administrator."""
        command = [self.programs / "kubectl", "--kubeconfig", self.kubeconfig]
        command += ["--cache-dir", self.directory / "cache", *map(str, arguments)]
        return subprocess.run(command, input=stdin, capture_output=True, text=True)

    def kubectl(self, *arguments, stdin=None):
        done = self.attempt(*arguments, stdin=stdin)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def create(self, *objects):
        listed = {"apiVersion": "v1", "kind": "List", "items": objects}
        self.kubectl("create", "--validate=false", "-f", "-", stdin=orjson.dumps(listed).decode())

    def start(self):
        if self._server is None:
            self._server = self.run("kube-apiserver", **self._options)
            self._server.wait_for_log("Serving securely", 180)
            self._server.wait_until(
                lambda: self.attempt("get", "--raw", "/readyz").returncode == 0, 180
            )
        return self

    def stop(self):
        if self._server is not None:
            self._server.kill()
            self._server = None

    def close(self):
        self.stop()
        stop_all([self._etcd])

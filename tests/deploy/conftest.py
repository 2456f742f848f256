import shutil
import subprocess
import sys
from contextlib import closing

import pytest

from tests.support import need_program
from tests.support.cluster import CACHE
from tests.support.kubernetes import ROOT, Podman, build, container_of, workloads


def debian_with_python():
    """Give a root file system like that of the official Python image."""
    base = CACHE / "bookworm-python.tar"
    if not base.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        partial = base.with_suffix(".partial.tar")
        options = ["--variant=apt", "--include=python3-venv,passwd,ca-certificates"]
        options.append('--customize-hook=chroot "$1" python3 -m venv /usr/local')
        subprocess.run([need_program("mmdebstrap"), *options, "bookworm", partial], check=True)
        partial.rename(base)
    return base


@pytest.fixture(scope="module")
def podman(tmp_path_factory):
    """Holds the image that the manifests name."""
    if sys.version_info[:2] != (3, 11):
        pytest.skip("needs Python 3.11, to collect wheels for Debian 12's")
    directory = tmp_path_factory.mktemp("c")  # podman takes only short paths
    wheels = directory / "wheels"
    collect = ["wheel", "-q", "-w", wheels, "-c", "constraints.txt", ".[stream,sink]", "setuptools"]
    source = directory / "source"
    shutil.copytree(ROOT, source, symlinks=True, ignore=shutil.ignore_patterns(".*", "build"))
    subprocess.run([sys.executable, "-m", "pip", *collect], cwd=source, check=True)
    next(wheels.glob("dropvote-*")).unlink()  # the Dockerfile must build that one itself
    with closing(Podman(directory)) as podman:
        settings = ["PATH=/usr/local/bin:/usr/sbin:/usr/bin", "PIP_NO_INDEX=1", "PIP_FIND_LINKS=/w"]
        podman(
            "import", *(f"--change=ENV {each}" for each in settings), debian_with_python(), "base"
        )
        image = container_of(workloads(build())["agent"])["image"]
        options = ["--network=none", "--pull-never", f"--volume={wheels}:/w:ro", *podman.limits]
        podman("build", *options, "--build-arg=BASE=localhost/base", "--tag", image, ROOT)
        yield podman

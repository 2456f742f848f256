"""dropvote as users install it: away from the checkout."""

import shutil
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

import orjson
import pytest

from tests.support import need_program

ROOT = Path(__file__).parents[2]
PACKAGES = ("dropvote", "producers", "streams", "sinks")


@pytest.fixture
def wheel(tmp_path):
    """Built from a copy, so that the build leaves nothing in the checkout."""
    source = tmp_path / "source"
    for package in PACKAGES:
        shutil.copytree(ROOT / package, source / package, ignore=lambda *_: ["__pycache__"])
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    files = {str(path.relative_to(source)) for path in source.glob("*/**/*") if path.is_file()}
    subprocess.run([sys.executable, "-m", "build", "-nw", "-o", tmp_path, source], check=True)
    (built,) = tmp_path.glob("*.whl")
    assert files <= set(zipfile.ZipFile(built).namelist())
    shutil.rmtree(source)
    return built


def check_demo(venv):
    command = [venv / "bin/dropvote", "demo", "--epochs", "1", "--epoch", "2", "--format", "json"]
    truth, ranking = map(orjson.loads, subprocess.check_output(command, cwd=venv).splitlines())
    assert {link["from"] for link in ranking["blamed"]} == {f["from"] for f in truth["failed"]}


def install(venv, *arguments):
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", venv], check=True)
    pip = [sys.executable, "-m", "pip", "--python", venv / "bin/python", "install", "--quiet"]
    subprocess.run([*pip, *arguments], check=True)


def test_the_wheel_holds_every_file_and_its_demo_runs(wheel, tmp_path):
    install(tmp_path / "venv", "--no-deps", wheel)
    # Borrows the dependencies. A folder's own .pth files are not read, so not the checkout.
    (site,) = tmp_path.glob("venv/lib/*/site-packages")
    (site / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    check_demo(tmp_path / "venv")


@pytest.mark.soak
def test_the_demo_runs_when_installed_from_a_git_url(tmp_path):
    need_program("git")
    install(tmp_path, f"dropvote[all] @ git+file://localhost{ROOT}")
    check_demo(tmp_path)


@pytest.mark.soak
def test_a_host_needs_no_extra(wheel, tmp_path):
    install(tmp_path / "venv", wheel)
    for name in ("agent", "doctor", "replay", "lab"):
        subprocess.run([tmp_path / "venv/bin/dropvote", name, "--help"], check=True)
    done = subprocess.run([tmp_path / "venv/bin/dropvote", "demo"], capture_output=True, text=True)
    assert 'pip install ".[all]"' in done.stderr

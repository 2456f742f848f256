"""An earlier release, from git's history, to run beside this one."""

import io
import os
import pickle
import subprocess
import sys
import tarfile
import tomllib
from pathlib import Path

import pytest

from tests.support import need_program

ROOT = Path(__file__).parents[2]
FIRST, PREVIOUS = "9bd1839", "76790c5"

_CALL = """
import pickle, runpy, sys
file, name, arguments = pickle.load(sys.stdin.buffer)
pickle.dump(runpy.run_path(file)[name](*arguments), sys.stdout.buffer)
"""


def unpack(commit, directory):
    """Give the environment in which `dropvote` is that commit's."""
    archive = subprocess.run(
        [need_program("git"), "archive", commit], cwd=ROOT, capture_output=True
    )
    if archive.returncode:
        pytest.skip(f"needs commit {commit}, which this checkout's history lacks")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
        tar.extractall(directory, filter="data")
    project = tomllib.loads((directory / "pyproject.toml").read_text())["project"]
    commands = project["entry-points"]["dropvote.commands"]
    # Its subcommands are found through the first dropvote on the path.
    installed = directory / f"dropvote-{project['version']}.dist-info"
    installed.mkdir()
    (installed / "METADATA").write_text(f"Name: dropvote\nVersion: {project['version']}\n")
    lines = [f"{name} = {target}\n" for name, target in commands.items()]
    (installed / "entry_points.txt").write_text("".join(["[dropvote.commands]\n", *lines]))
    return {"PYTHONPATH": str(directory)}


def call(environment, function, *arguments):
    """Run a function on a release's code. Its file may import only what that release has."""
    request = pickle.dumps((function.__code__.co_filename, function.__name__, arguments))
    done = subprocess.run(
        [sys.executable, "-P", "-c", _CALL],
        input=request,
        stdout=subprocess.PIPE,
        env=os.environ | environment,
        check=True,
    )
    return pickle.loads(done.stdout)

"""Shell completion, set up by the manual's own line."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import need_program

MANUAL = (Path(__file__).parents[2] / "docs/configuration.md").read_text()
PRESS_TAB = """
COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1))
$(complete -p dropvote | sed 's/.*-F //; s/ .*//') dropvote
echo "${COMPREPLY[@]}"
"""


def offered(line, **variables):
    (setup,) = re.findall(r"`(eval .*?bash_source.*?)`", MANUAL)
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    command = [need_program("bash"), "-c", setup + PRESS_TAB, "bash", *line.split(" ")]
    environment = {**os.environ, "PATH": path, **variables}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert not done.stderr
    return done.stdout.split()


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("dropvote pl", ["plan"]),
        ("dropvote --log", ["--log-level"]),
        ("dropvote agent --trace-c", ["--trace-cidr"]),
        ("dropvote topology ch", ["check"]),
        ("dropvote plan --format j", ["json"]),
    ],
)
def test_commands_options_and_choices_are_completed(line, words):
    assert offered(line) == words


def test_a_host_with_no_extras_gets_completions_and_no_traceback(tmp_path):
    (tmp_path / "numpy.py").write_text("raise ModuleNotFoundError(name='numpy')")
    assert "simulate" in offered("dropvote s", PYTHONPATH=str(tmp_path))
    assert offered("dropvote simulate --", PYTHONPATH=str(tmp_path)) == []

import re
import subprocess
import sys
from pathlib import Path

import pytest

from dropvote.cli import cli
from dropvote.kafka.settings import PASSWORD_VARIABLE
from tests.support import need_program

UNITS = Path(__file__).parents[2] / "deploy/systemd"


@pytest.mark.parametrize("name", ["stream", "sink"])
def test_systemd_accepts_the_unit(name, tmp_path):
    unit = tmp_path / f"dropvote-{name}.service"
    unit.write_text((UNITS / unit.name).read_text().replace("/opt/dropvote", sys.prefix))
    verify = [need_program("systemd-analyze"), "verify", "--man=no", unit]
    done = subprocess.run(verify, capture_output=True, text=True)
    assert done.returncode == 0 and unit.name not in done.stderr, done.stderr


@pytest.mark.parametrize("name", ["agent", "stream", "sink"])
def test_the_settings_file_names_only_options_of_its_command(name):
    named = set(re.findall(r"DROPVOTE_\w+", (UNITS / f"{name}.env").read_text()))
    known = {option.envvar for option in cli.get_command(None, name).params}
    assert "DROPVOTE_BROKER" in named
    assert named <= known | {PASSWORD_VARIABLE}

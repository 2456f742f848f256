import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import run_dropvote
from tools.generate import generated
from tools.options import commands

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
CONFIGURATION = (ROOT / "docs/configuration.md").read_text()


def test_the_generated_files_are_current():
    stale = [path.name for path, text in generated().items() if path.read_text() != text]
    assert not stale, "run `make docs`"


def test_the_reference_names_every_option_of_every_command():
    kafka = CONFIGURATION.split("\n## Kafka")[1].split("\n#")[0]
    for name, command in commands():
        section = CONFIGURATION.split(f"### `{name}`\n")[1].split("\n#")[0]
        listed = re.findall(r"--[a-z0-9-]+", section + kafka * ("(#kafka)" in section))
        flags = {flag for param in command.params for flag in param.opts + param.secondary_opts}
        assert {flag for flag in flags if flag.startswith("--")} <= set(listed), name


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_python_example_runs(tmp_path):
    run_dropvote("simulate", cwd=tmp_path, check=True)
    (example,) = re.findall(r"```python\n(.*?)```", CONFIGURATION, re.DOTALL)
    printed = subprocess.check_output([sys.executable, "-c", example], cwd=tmp_path, text=True)
    assert "'drop_rate'" in printed

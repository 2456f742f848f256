import re
import subprocess
import sys
from pathlib import Path

import click
import pytest

from dropvote.cli import COMMANDS, cli
from tests.support import run_dropvote

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
CONFIGURATION = (ROOT / "docs/configuration.md").read_text()


def flags_in(text):
    return set(re.findall(r"`(--[a-z0-9-]+)`", text))


@pytest.mark.parametrize("name", COMMANDS)
def test_the_manual_lists_exactly_the_options_that_exist(name):
    command = cli.get_command(click.Context(cli), name)
    subcommands = {f"{name} {sub}": each for sub, each in getattr(command, "commands", {}).items()}
    kafka = flags_in(CONFIGURATION.split("## Kafka")[1].split("##")[0])
    for title, each in (subcommands or {name: command}).items():
        (row,) = re.findall(rf"^\| \[`{title}`\].*", CONFIGURATION, re.MULTILINE)
        flags = {flag for param in each.params for flag in param.opts + param.secondary_opts}
        listed = flags_in(row) | (kafka if "Kafka" in row else set())
        assert listed == {flag for flag in flags if flag.startswith("--")}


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

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    ("options", "summary"), [([], "2 skipped"), (["--no-skips"], "2 errors")], ids=["make", "CI"]
)
def test_where_maven_cannot_fetch_kafka_its_tests_skip_but_not_in_ci(options, summary, tmp_path):
    for name in ("mvn", "java", "openssl"):
        (tmp_path / name).write_text("#!/bin/sh\necho '[ERROR] Unknown host'\nexit 1\n")
        (tmp_path / name).chmod(0o755)
    tests = tmp_path / "test_two.py"
    tests.write_text("def test_a(apache_kafka): ...\ndef test_b(apache_kafka): ...\n")
    command = [sys.executable, "-m", "pytest", "-p", "tests.conftest", "-rsE", *options, tests]
    environment = {**os.environ, "PATH": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path)}
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert summary in done.stdout.splitlines()[-1]
    assert "Maven could not fetch: [ERROR] Unknown host" in done.stdout

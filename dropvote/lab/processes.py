"""Child processes that keep a log and do not outlive their parent."""

import ctypes
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Self

from dropvote.errors import UserError

_PR_SET_PDEATHSIG = 1
_libc = ctypes.CDLL(None)


def _end_with_parent() -> None:
    if sys.platform == "linux":
        _libc.prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)


def dropvote_command(*arguments: object) -> list[str]:
    # -P keeps a folder called `streams` or `sinks` in the working directory from being imported.
    return [sys.executable, "-P", "-m", "dropvote", *map(str, arguments)]


def isolated_environment() -> dict[str, str]:
    """Give this environment without dropvote's settings, which may name a production broker."""
    return {
        name: value
        for name, value in os.environ.items()
        if not name.startswith("DROPVOTE_") or name == "DROPVOTE_LOG_LEVEL"
    }


class Child:
    """A process whose output goes to `log_file`. Start it from a thread that outlives it.

    It has a session of its own, so that Ctrl-C reaches the parent alone, which then stops its
    children in order.
    """

    def __init__(
        self,
        name: str,
        command: Sequence[str],
        log_file: Path,
        environment: Mapping[str, str] | None = None,
    ) -> None:
        self.name, self.log_file = name, log_file
        with log_file.open("wb") as log:
            self.process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=isolated_environment() if environment is None else environment,
                start_new_session=True,
                preexec_fn=_end_with_parent,
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.stop()

    @property
    def log(self) -> str:
        return self.log_file.read_text(errors="replace")

    def _last_words(self) -> str:
        return self.log.strip().rpartition("\n")[2].removeprefix("Error: ") or "it wrote nothing"

    def check(self) -> None:
        """Raise UserError if the process has failed."""
        if code := self.process.poll():
            raise UserError(f"{self.name} ended with status {code}: {self._last_words()}")

    def wait_until(self, ready: Callable[[], bool], timeout: float = 90.0) -> None:
        """Block until `ready()`. Raises UserError if the process fails or takes too long."""
        deadline = time.monotonic() + timeout
        while not ready():
            self.check()
            if time.monotonic() > deadline:
                raise UserError(f"{self.name} is not ready after {timeout} s: {self._last_words()}")
            time.sleep(0.05)

    def wait_for_log(self, text: str, timeout: float = 90.0) -> None:
        self.wait_until(lambda: text in self.log, timeout)

    def stop(self, timeout: float = 15.0) -> int:
        """Send SIGTERM, then SIGKILL after `timeout` seconds. Gives the exit status."""
        stop_all([self], timeout)
        return self.process.returncode

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()


def stop_all(children: Iterable[Child], timeout: float = 15.0) -> None:
    """Stop several children at once."""
    children = list(children)
    for child in children:
        child.process.terminate()
    deadline = time.monotonic() + timeout
    for child in children:
        try:
            child.process.wait(max(0.0, deadline - time.monotonic()))
        except subprocess.TimeoutExpired:
            child.kill()

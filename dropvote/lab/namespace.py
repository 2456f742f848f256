"""Network namespaces with no name.

Only a file descriptor holds each, so the kernel removes it, with its links and rules, when the
lab's process ends in any way, SIGKILL included.
"""

import os
import subprocess
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext

from dropvote import netns
from dropvote.errors import UserError


class Namespace:
    def __init__(self, path: str | None = None) -> None:
        """Open the namespace at `path`, or make a new one. Raises UserError."""
        try:
            with nullcontext() if path else netns.inside(None):
                self._fd = os.open(path or netns.CURRENT, os.O_RDONLY)
        except OSError as error:
            raise UserError(
                f"The lab cannot use network namespaces: {error.strerror}. "
                "Run it as root, outside any unprivileged container."
            ) from None

    @property
    def path(self) -> str:
        """How other processes name it, as in `nsenter --net=PATH` or `ip link set netns PATH`."""
        return f"/proc/{os.getpid()}/fd/{self._fd}"

    def inside(self) -> AbstractContextManager[None]:
        """Move this thread in. Sockets, threads and processes made meanwhile stay there."""
        return netns.inside(self._fd)

    def run(self, command: Sequence[str], stdin: str = "") -> str:
        """Run a command to its end, and give its output. Raises UserError if it fails."""
        with self.inside():
            done = subprocess.run(command, input=stdin, capture_output=True, text=True, timeout=60)
        if done.returncode:
            raise UserError(f"`{' '.join(command)}` failed in the lab: {done.stderr.strip()}")
        return done.stdout

    def sysctl(self, name: str, value: object) -> None:
        """Set one of the namespace's own `net.*` settings. Raises UserError."""
        try:
            with self.inside(), open("/proc/sys/" + name.replace(".", "/"), "w") as setting:
                setting.write(str(value))
        except OSError as error:
            raise UserError(
                f"The lab cannot set {name}: {error.strerror}. It needs Linux 6.11 or later, "
                "with IPv6 and multipath routing."
            ) from None

    def close(self) -> None:
        os.close(self._fd)

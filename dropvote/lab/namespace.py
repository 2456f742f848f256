"""Network namespaces with no name.

Only a file descriptor holds each, so the kernel removes it, with its links and rules, when the
lab's process ends in any way, SIGKILL included.
"""

import ctypes
import os
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from dropvote.errors import UserError

_CLONE_NEWNET = 0x40000000
_CURRENT = "/proc/thread-self/ns/net"
_libc = ctypes.CDLL(None, use_errno=True)


def _check(result: int) -> None:
    if result != 0:
        raise UserError(
            f"The lab cannot use network namespaces: {os.strerror(ctypes.get_errno())}. "
            "Run it as root, outside any unprivileged container."
        )


@contextmanager
def _returning() -> Iterator[None]:
    """Put this thread back in its present namespace afterwards."""
    with open(_CURRENT, "rb") as home:
        try:
            yield
        finally:
            if not os.path.samestat(os.stat(_CURRENT), os.fstat(home.fileno())):
                _check(_libc.setns(home.fileno(), _CLONE_NEWNET))


class Namespace:
    def __init__(self, path: str | None = None) -> None:
        """Open the namespace at `path`, or make a new one. Raises UserError."""
        with _returning():
            if path is None:
                _check(_libc.unshare(_CLONE_NEWNET))
            self._fd = os.open(path or _CURRENT, os.O_RDONLY)

    @property
    def path(self) -> str:
        """How other processes name it, as in `nsenter --net=PATH` or `ip link set netns PATH`."""
        return f"/proc/{os.getpid()}/fd/{self._fd}"

    @contextmanager
    def inside(self) -> Iterator[None]:
        """Move this thread in. Sockets, threads and processes made meanwhile stay there."""
        with _returning():
            _check(_libc.setns(self._fd, _CLONE_NEWNET))
            yield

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

"""Finds network namespaces by their files, cheaply enough to do so every second."""

import glob
import os
import time
from collections import deque
from collections.abc import Callable, Sequence

EVERY_PROCESS = "/proc/[0-9]*/ns/net"

Identity = tuple[int, int]

_SETTLING = 3.0  # seconds: a runtime makes a process or a file first, and its namespace then
_RECHECKS = 32  # of the older files at each scan, in turn


def identify(path: str) -> Identity | None:
    try:
        status = os.stat(path)
    except OSError:  # the process has just ended, or is a kernel thread
        return None
    return status.st_dev, status.st_ino


def _list(pattern: str) -> list[str]:
    if pattern == EVERY_PROCESS:  # glob would look into each process, which is the costly part
        return [f"/proc/{name}/ns/net" for name in os.listdir("/proc") if name.isdigit()]
    return glob.glob(pattern)


class Discovery:
    """`patterns` are globs. A scan lists them, but looks at few files except the new ones."""

    def __init__(
        self, patterns: Sequence[str], clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._patterns, self._clock = patterns, clock
        self._known: dict[str, Identity | None] = {}
        self._new: dict[str, float] = {}  # until when
        self._turns: deque[str] = deque()

    def scan(self) -> dict[Identity, str]:
        """Give each namespace with one of its files."""
        now, known = self._clock(), self._known
        listed = {path for pattern in self._patterns for path in _list(pattern)}
        for path in known.keys() - listed:
            del known[path]
        due = {*self._new, *(added := listed - known.keys())}
        self._new = {path: until for path, until in self._new.items() if now < until}
        self._new |= dict.fromkeys(added, now + _SETTLING)
        self._turns = self._turns or deque(known)
        due.update(self._turns.popleft() for _ in range(min(_RECHECKS, len(self._turns))))
        for path in due & listed:
            known[path] = identify(path)
        return {identity: path for path, identity in known.items() if identity}
